//! Each mode of the class table, launched by a real node.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use trunkline_client::{Client, Connection, Disposition, Error};

use crate::harness::*;

struct Host {
    cluster: Cluster,
    client: Client,
}

impl Host {
    /// A node with these classes of one process each, given as name, mode and shell script.
    async fn with(classes: &[(&str, &str, &str)]) -> Self {
        let cluster = Cluster::of(1).await;
        for (name, mode, script) in classes {
            let add = cluster[1].run(&format!("class add {name} --mode {mode} --max 1 --call *"));
            add.script(script).args([TRUNKLINE]).await.ok();
        }
        Self { client: cluster[1].client().await, cluster }
    }

    async fn call(&self, to: &str, body: &str) -> Result<String, Error> {
        let reply = self.client.call(to, body.to_owned()).timeout(PATIENCE).await?;
        Ok(String::from_utf8_lossy(&reply.body).into_owned())
    }

    async fn fails(&self, to: &str, body: &str, disposition: Disposition, words: &str) {
        let error = self.call(to, body).await.expect_err("the call fails");
        assert!(error.disposition() == disposition && error.message().contains(words), "{error}");
    }

    /// Waits for a script to make this file.
    async fn made(&self, name: &str) {
        until(async || self.cluster.files.path(name).exists()).await;
    }
}

/// Sends all of `input` and its end, and reads to the end.
async fn exchange(connection: &Connection, input: &[u8]) -> std::io::Result<Vec<u8>> {
    let ((mut reader, mut writer), mut output) = (connection.split(), Vec::new());
    let write = async {
        writer.write_all(input).await?;
        writer.shutdown().await
    };
    let both = async { tokio::try_join!(write, reader.read_to_end(&mut output)) };
    soon(both).await?;
    Ok(output)
}

#[tokio::test]
async fn exec_answers_with_its_output_or_says_why_not() {
    let node = Host::with(&[
        ("cat", "exec", "cat"),
        ("deaf", "exec", "echo $TRUNKLINE_CLASS@$TRUNKLINE_NODE $TRACEPARENT $TRUNKLINE_KEY"),
        ("fail", "exec", "echo oops >&2; exit 3"),
        ("flood", "exec", "yes"),
    ])
    .await;
    let largest = noise(node.client.max_body_bytes());
    assert!(node.client.call("cat", largest.clone()).await.unwrap().body == largest);
    let context = format!("00-{}-{}-00", "a".repeat(32), "b".repeat(16));
    let deaf = node.client.call("deaf", largest).header("traceparent", &context).await.unwrap();
    assert_eq!(deaf.body, format!("deaf@n1 {context}\n"));
    node.fails("fail", "", Disposition::WorkerFailed, "status 3; standard error: oops").await;
    node.fails("flood", "", Disposition::MessageTooLong, "use a connection").await;
}

#[tokio::test]
async fn a_rescinded_call_stops_its_child() {
    let script = "trap 'touch stopped; exit' TERM; touch started; while sleep 0.1; do :; done";
    let node = Host::with(&[("slow", "exec", script)]).await;
    tokio::select! {
        ended = node.call("slow", "") => panic!("{ended:?}"),
        () = node.made("started") => {}
    }
    node.made("stopped").await;
}

#[tokio::test]
async fn an_exec_connection_keeps_its_slot_and_aborts_on_failure() {
    let node =
        Host::with(&[("cat", "exec", "cat"), ("fail", "exec", "echo oops >&2; exit 3")]).await;
    let connection = node.client.connect_to("cat").await.unwrap();
    let busy = node.client.call("cat", "").no_wait().await.unwrap_err();
    assert_eq!(busy.disposition(), Disposition::NoReceivePending);
    let input = noise(3 << 20);
    assert!(exchange(&connection, &input).await.unwrap() == input);
    connection.close().await.unwrap();
    assert_eq!(node.call("cat", "free again").await.unwrap(), "free again");

    let connection = node.client.connect_to("fail").await.unwrap();
    let error = exchange(&connection, b"").await.unwrap_err().to_string();
    assert!(error.contains("status 3; standard error: oops"), "{error}");
}

#[tokio::test]
async fn lines_keeps_its_child_until_that_is_dead_or_out_of_step() {
    let script = r#"n=0; while read -r line; do n=$((n + 1)); case $line in
        die) echo bye >&2; exit 4 ;;
        twice) printf "%s\n" first second ;;
        hang) touch hanging; sleep 600; echo late ;;
        *) echo $n $line ;;
    esac; done"#;
    let node = Host::with(&[("count", "lines", script)]).await;
    assert_eq!(node.call("count", "a").await.unwrap(), "1 a");
    node.fails("count", "a\nb", Disposition::WorkerFailed, "several lines").await;
    assert_eq!(node.call("count", "b\n").await.unwrap(), "2 b");
    node.fails("count", "die", Disposition::ProcessDied, "status 4; standard error: bye").await;
    assert_eq!(node.call("count", "twice").await.unwrap(), "first");
    assert_eq!(node.call("count", "c").await.unwrap(), "1 c");
    tokio::select! {
        ended = node.call("count", "hang") => panic!("{ended:?}"),
        () = node.made("hanging") => {}
    }
    assert_eq!(node.call("count", "d").await.unwrap(), "1 d");
    let refused = node.client.connect_to("count").await.unwrap_err();
    assert_eq!(refused.disposition(), Disposition::ProcessRequestedClose);
}

#[tokio::test]
async fn tcp_joins_connections_to_a_server() {
    let node =
        Host::with(&[("cat", "exec", "cat"), ("echo", "tcp", r#""$0" forward $PORT cat"#)]).await;
    let input = noise(3 << 20);
    let connection = node.client.connect_to("echo").await.unwrap();
    assert!(exchange(&connection, &input).await.unwrap() == input);
    node.fails("echo", "", Disposition::WorkerFailed, "trunkline connect").await;
}

#[tokio::test]
async fn native_and_batch_programs_attach_with_their_own_tokens() {
    let node = Host::with(&[
        ("native", "native", r#""$0" serve native -- tr a-z A-Z"#),
        ("batch", "batch", r#"(sleep 1; "$0" serve batch -- tr a-z A-Z) &"#),
        ("broken", "native", "echo oops >&2; exit 5"),
    ])
    .await;
    assert_eq!(node.call("native", "hello").await.unwrap(), "HELLO");
    assert_eq!(node.call("batch", "hello").await.unwrap(), "HELLO");
    node.fails("broken", "", Disposition::StartFailed, "status 5; standard error: oops").await;
}

#[tokio::test]
async fn grandchildren_die_with_a_killed_node() {
    let script = "mkfifo line; touch ready; sleep 600 >line & wait";
    let mut node = Host::with(&[("deep", "exec", script)]).await;
    node.client.send("deep", "").await.unwrap();
    node.made("ready").await;
    let mut line = tokio::fs::File::open(node.cluster.files.path("line")).await.unwrap();
    node.cluster[1].kill().await;
    // The pipe ends only when the grandchild that holds it is dead.
    assert_eq!(soon(line.read(&mut [0])).await.unwrap(), 0);
}
