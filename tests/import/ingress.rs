//! Ingress objects.

use serde_json::json;

use crate::{import, sample};

#[test]
fn annotations_become_pools_and_paths_become_routes() {
    let imported = import(&sample("shop.yaml"));
    imported.has(
        "routes",
        "[{host: shop.example.com, regex: ^/me$, pool: not-imported},
          {host: shop.example.com, prefix: /chat, pool: chat},
          {host: shop.example.com, pool: carts}]",
    );
    imported.has(
        "pools carts",
        "{discovery: {kubernetes: {service: carts, namespace: shop, port: web}},
          key: [{header: x-cart}], bounded_load: false, timeouts: {response: 1h, stream_idle: 1h}}",
    );
    imported.has(
        "pools chat",
        "{discovery: {kubernetes: {service: chat, namespace: shop, port: http}},
          sticky_cookie: {name: route}, set_cookie: {path: /chat, same_site: Strict, max_age: 2days}}",
    );
    imported.noted("in:15", "keys will move");
    imported.noted("in:17", "left out: `enable-cors`");
    imported.noted("in:19", "left out: `tls`");
    imported.noted("in:33", "keys will move");
    imported.noted("in:50", "answer 503");
    imported.noted("in:56", "port 80");
    assert_eq!(imported.notes.lines().count(), 6, "{}", imported.notes);
}

#[test]
fn a_list_in_json_with_patterns_a_canary_and_a_default_backend() {
    let backend = |name| json!({"service": {"name": name, "port": {"name": "http"}}});
    let ingress = |annotation: &str, path: &str, service| {
        let paths = json!([{"path": path, "pathType": "Prefix", "backend": backend(service)}]);
        json!({
            "kind": "Ingress",
            "metadata": {"annotations": {format!("nginx.ingress.kubernetes.io/{annotation}"): "true"}},
            "spec": {"rules": [{"host": "a.test", "http": {"paths": paths}}]},
        })
    };
    let items = json!([
        ingress("canary", "/api", "next"),
        ingress("ssl-redirect", "/api", "api"),
        ingress("use-regex", "/api/v[0-9]+", "versions"),
        ingress("use-regex", "/api", "rival"),
        {"kind": "Ingress", "spec": {"defaultBackend": backend("rest")}},
        {"kind": "Deployment"},
    ]);
    let imported = import(&json!({"kind": "List", "items": items}).to_string());
    imported.has(
        "routes",
        "[{host: a.test, regex: '(?i)^/api/v[0-9]+', pool: versions}, {host: a.test, regex: '(?i)^/api', pool: api},
          {host: a.test, pool: not-imported}, {pool: rest}]",
    );
    for words in [
        "canary",
        "`ssl-redirect`",
        "an earlier rule",
        "`Deployment`",
    ] {
        imported.noted("in:1", words);
    }
}
