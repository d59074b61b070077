//! A node's settings, from flags, the environment and a file.

use std::fs;

use nix::sys::signal::Signal;

use crate::harness::*;

#[tokio::test]
async fn a_flag_beats_the_environment_which_beats_the_file() {
    let (files, ports) = (Sandbox::new(), [(); 4].map(|()| Port::reserve()));
    let [listen, http, first, second] = &ports;
    fs::create_dir(files.path("etc")).unwrap();
    let text = format!(
        "\u{feff}name = 'filed'\r\ndata = 'state'\r\nkey = '../key'\r\nbootstrap = true\r\n\
         listen = '127.0.0.1:0'\r\nhttp = '127.0.0.1:0'\r\nnad = ['{first}', '{second}']\r\n\
         MEMORY = '64MiB'\r\nmax_pending = 9\r\n"
    );
    files.write("etc/node.toml", text);
    let mut node = (files.command(&format!("node --listen {listen}")))
        .env("TRUNKLINE_CONFIG", "etc/node.toml")
        .env("TRUNKLINE_NAME", "varied")
        .env("TRUNKLINE_LISTEN", "overruled")
        .env("TRUNKLINE_HTTP", http.to_string())
        .env("TRUNKLINE_JOIN", "")
        .env("TRUNKLINE_NODE", "means something else")
        .spawn();
    assert_eq!(
        node.first_line().await,
        format!("ready listen={listen} http={http} nad={first},{second}")
    );
    let status = files.command(&format!("status -o json --key key -s {listen}")).await.json();
    assert_eq!(status["leader"], "varied");
    assert_eq!(status["nodes"][0]["memory_budget_bytes"], 64 * MIB);
    assert!(files.path("etc/state/identity").exists());
    node.end_with(Signal::SIGTERM).await.ok();
}

#[tokio::test]
async fn a_bad_setting_is_named_with_its_place_and_cure() {
    let files = Sandbox::new();
    let node = || files.command("node --name n1 --data n1 --config n1.toml");
    node().await.fails(2, &["cannot read n1.toml"]);
    for (line, words) in [
        ("max-bodi = '1MiB'", ["max-bodi", "did you mean \"max-body\"?"]),
        ("dead-after = 4", ["dead-after", "such as 500ms"]),
        ("join = ['nowhere']", ["join", "host:port"]),
        ("listen = ['a:1', 'b:2']", ["listen", "one value"]),
        ("bootstrap = 'maybe'", ["bootstrap", "true or false"]),
        ("[node]", ["node", "no sections"]),
        ("name = n1", ["name = n1", "write TOML"]),
    ] {
        files.write("n1.toml", format!("# settings\n{line}\n"));
        node().await.fails(2, &["n1.toml, line 2: ", words[0], words[1]]);
    }
    files.write("n1.toml", "");
    node().env("TRUNKLINE_MAX_BODY", "big").await.fails(2, &["TRUNKLINE_MAX_BODY", "8MiB"]);
    node().await.fails(2, &["no key", "--key"]);
    assert!(!files.path("n1").exists());
}
