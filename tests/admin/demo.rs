use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use crate::operator::{Run, json_of, run};
use crate::support::{eventually, get};

struct Demo {
    run: Run,
    printed: String,
}

impl Demo {
    async fn start(options: &str) -> Self {
        let run = run(&format!("demo --port 0 --admin-port 0 {options}"), &[]);
        eventually("the demo starts", async || run.stdout().contains("Ctrl-C")).await;
        let printed = run.stdout();
        let demo = Self { run, printed };
        let admin = demo.address("RINGBOLT_ADMIN=");
        eventually("the demo is ready", async || {
            get(admin, "/readyz", &[]).await.status == 200
        })
        .await;
        demo
    }

    /// The rest of the word that first follows `text`.
    fn after(&self, text: &str) -> &str {
        let (_, rest) = self.printed.split_once(text).unwrap();
        rest.split([' ', '\n', ',']).next().unwrap()
    }

    fn address(&self, after: &str) -> SocketAddr {
        self.after(after).parse().unwrap()
    }
}

#[tokio::test]
async fn the_demo_keeps_each_key_on_one_backend() {
    let demo = Demo::start("--traffic 0").await;
    let (proxy, mut reached) = (demo.address("running on http://"), Vec::new());
    for key in (0..20).map(|key| format!("key-{key}")) {
        let first = get(proxy, "/", &[("x-user-id", &key)]).await;
        let name = first.header("ringbolt-backend").unwrap().to_owned();
        let second = get(proxy, &format!("/users/{key}"), &[]).await;
        assert_eq!(second.text(), format!("{name} has seen {key} 2 times\n"));
        reached.push(name);
    }
    reached.sort();
    reached.dedup();
    assert_eq!(reached, ["app-0", "app-1", "app-2"]);
    demo.run.program.signal("INT");
    demo.run.succeeds().await;
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_commands_that_the_demo_prints_do_what_it_says() {
    let demo = Demo::start("--traffic 0").await;
    let commands = demo
        .printed
        .lines()
        .filter_map(|line| line.strip_prefix("  "));
    let commands: Vec<_> = commands.filter(|line| !line.starts_with("http")).collect();
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", &commands.join("\n")])
        .env("no_proxy", "*");
    let output = Run::start(&mut shell).succeeds().await;

    let (home, lines) = (
        demo.after("alice's backend, "),
        Vec::from_iter(output.lines()),
    );
    assert_eq!(lines[0], format!("{home} has seen alice 1 time"));
    assert_eq!(lines[1], format!("{home} has seen alice 2 times"));
    assert!(lines[2].ends_with("has seen bob 1 time"), "{output}");
    assert_eq!(lines[3], format!("{home} is failing"));
    assert!(lines[4].ends_with("has seen alice 1 time") && !lines[4].starts_with(home));
    assert_eq!(lines[5], format!("{home} is back"));
    assert!(
        lines[6].ends_with(&format!("{home} is drained")),
        "{output}"
    );
    assert!(output.contains("drained*") && output.ends_with(&format!("{home} is active\n")));
    let proxy = demo.address("running on http://");
    eventually("alice comes home", async || {
        get(proxy, "/users/alice", &[])
            .await
            .text()
            .starts_with(home)
    })
    .await;
}

#[tokio::test]
async fn the_demos_own_traffic_has_a_hot_key_that_its_token_reveals() {
    let demo = Demo::start("--backends 5").await;
    let admin = demo.address("RINGBOLT_ADMIN=");
    let bearer = format!("Bearer {}", demo.after(&format!("http://{admin}/#token=")));
    let headers = [("authorization", &*bearer)];
    assert_eq!(get(admin, "/", &headers).await.status, 200);
    eventually("the hot key leads many others", async || {
        let hot = json_of(&get(admin, "/api/v1/pools/app/hot-keys", &headers).await);
        hot["keys"][0]["key"] == "celebrity" && hot["keys"][19].is_object()
    })
    .await;
    let pool = json_of(&get(admin, "/api/v1/pools/app", &headers).await);
    assert_eq!(pool["backends"].as_array().unwrap().len(), 5);
}

#[tokio::test]
async fn a_busy_port_is_named_with_the_way_out() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    for ports in [
        format!("{port} --admin-port 0"),
        format!("0 --admin-port {port}"),
    ] {
        let demo = run(&format!("demo --port {ports}"), &[]);
        demo.complains(&format!("cannot listen on 127.0.0.1:{port}"))
            .await;
        demo.fails("ringbolt demo --port 0 --admin-port 0").await;
    }
}

#[tokio::test]
async fn the_demos_rooms_stay_through_a_scale_up_and_a_drain() {
    let demo = Demo::start("--traffic 1").await;
    eventually("the show ends", async || {
        demo.run.stdout().contains("Draining")
    })
    .await;
    let printed = demo.run.stdout();
    let line = |start| {
        printed
            .lines()
            .find(|line| line.starts_with(start))
            .unwrap()
    };
    let (added, drained) = (line("- Adding"), line("- Draining"));
    assert!(
        added.contains("moved 0 of") && !added.contains("move 0.") && !added.contains("took 0"),
        "{added}"
    );
    assert!(
        drained.contains("moved 0 of") && drained.contains("took 0 of"),
        "{drained}"
    );
}
