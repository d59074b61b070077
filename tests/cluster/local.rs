//! `demo` and `dev`.

use std::fs;

use nix::sys::signal::Signal;

use crate::harness::*;

/// The number after each occurrence of `label`.
fn after(text: &str, label: &str) -> Vec<String> {
    let digits = |rest: &str| rest.chars().take_while(char::is_ascii_digit).collect();
    text.split(label).skip(1).map(digits).collect()
}

#[tokio::test]
async fn the_demo_runs_and_cleans_up() {
    let files = Sandbox::new();
    let story = files.command("demo").await.ok();
    mentions(&story, &["HELLO", "n3 started upper@n3/", "kill -9", "now leads", "were answered"]);
    mentions(&story, &["call nap", "process nap", "█"]);
    let nodes = after(&story, " is process ");
    assert_eq!(nodes.len(), 3);
    assert!(nodes.iter().all(|pid| is_dead(pid)));
    let left: Vec<_> = fs::read_dir(files.path("")).unwrap().flatten().collect();
    assert_eq!(left.len(), 1, "only the sandbox's key may be left: {left:?}");
}

#[tokio::test]
async fn dev_is_found_by_later_commands_and_keeps_its_tables() {
    let files = Sandbox::new();
    for (run, signal) in [Signal::SIGTERM, Signal::SIGKILL].into_iter().enumerate() {
        let mut dev = files.command("dev --port-base 0").spawn();
        dev.says("Stop it with").await;
        if run == 0 {
            files.command("class add upper -- tr a-z A-Z").await.ok();
        }
        assert_eq!(files.command("call upper hello").await.ok(), "HELLO");

        let status = files.command("status -o json").await.json();
        let anybody = trunkline_client::connect(status["nodes"][2]["listen"].as_str().unwrap());
        assert_eq!(anybody.await.unwrap().call("upper", "open").await.unwrap().body, "OPEN");

        let nodes = after(&dev.stderr(), "  pid ");
        assert_eq!(nodes.len(), 3);
        let ended = dev.end_with(signal).await;
        assert_eq!(ended.code, (signal == Signal::SIGTERM).then_some(0), "{}", ended.stderr);
        until(async || nodes.iter().all(|pid| is_dead(pid))).await;
    }
}
