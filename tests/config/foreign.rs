//! Keys that are spelled as in another proxy's file.

use crate::run;

fn check(source: &str, more: &str) -> Result<String, String> {
    let pool = format!("{{key: [{source}], backends: ['a:1'], {more}}}");
    let file = format!("listeners: [{{address: '127.0.0.1:8080'}}]\npools: {{app: {pool}}}");
    run(&["check"], file)
}

#[test]
fn a_variable_that_is_a_valid_name_loads_with_a_warning() {
    for (field, written, meant) in [
        ("header", "$http_x_user", "header: x-user"),
        ("header", "$cookie_sid", "cookie: sid"),
        ("header", "$remote_addr", "client_ip"),
        ("header", "$request_uri", "uri: path_and_query"),
        ("cookie", "$cookie_Session_Id", "cookie: Session_Id"),
        ("query", "$arg_room_id", "query: room_id"),
        ("query", "urlp(room)", "query: room"),
        ("query", "%[src]", "client_ip"),
    ] {
        let said = check(&format!("{{{field}: '{written}'}}"), "").unwrap();
        let expected = format!(
            "line 2: pools.app.key[0].{field}: `{written}` is taken as a name, not as a variable; did you mean `{meant}`?"
        );
        assert!(said.contains(&expected), "{said}");
    }
}

#[test]
fn a_spelling_that_is_no_name_is_refused_with_what_was_meant() {
    for (source, meant) in [
        ("{header: 'hdr(X_User)'}", "header: X_User"),
        ("{header: '%[req.hdr(X-User,1)]'}", "header: X-User"),
        ("{header: ':authority'}", "header: Host"),
        ("{header: '%REQ(X-User)%'}", "header: X-User"),
        ("{header: '%REQ(:PATH)%'}", "uri: path_and_query"),
        ("{cookie: 'req.cook(SID)'}", "cookie: SID"),
        ("$binary_remote_addr", "client_ip"),
    ] {
        let said = check(source, "").unwrap_err();
        assert!(said.contains(&format!("did you mean `{meant}`?")), "{said}");
    }
}

#[test]
fn parts_and_learned_ids_and_unknown_variables_are_covered() {
    let learn = "affinity: {learn: {cookie: $upstream_cookie_sid}}";
    let said = check(
        "{cookie: sid}, {all_of: [client_ip, {header: $mine}]}",
        learn,
    )
    .unwrap();
    for expected in [
        "key[1].all_of[1].header: `$mine` is taken as a name, not as a variable\n",
        "affinity.learn.cookie: `$upstream_cookie_sid`",
        "did you mean `cookie: sid`?",
    ] {
        assert!(said.contains(expected), "{said}");
    }
}

#[test]
fn real_names_get_no_warning() {
    let said = check(
        "{query: $filter}, {query: src}, {header: X_User}, {cookie: uri}",
        "",
    );
    assert!(said.unwrap().starts_with("ok:"));
}
