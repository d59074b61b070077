//! Connections as byte streams: in the library, in `connect` and `forward`, and served by commands.

use std::io::ErrorKind;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::{
    io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};
use trunkline_client::{Connection, Disposition::*, Event};

use crate::harness::*;

/// Writes all and shuts down, while it reads to the end.
async fn exchange(stream: impl AsyncRead + AsyncWrite, input: &[u8]) -> io::Result<Bytes> {
    let ((mut reader, mut writer), mut output) = (io::split(stream), Vec::new());
    let write = async { writer.write_all(input).await.and(writer.shutdown().await) };
    soon(async { tokio::try_join!(reader.read_to_end(&mut output), write) }).await?;
    Ok(output.into())
}

#[tokio::test]
async fn many_megabytes_pass_both_ways_at_once() {
    Cluster::near_and_far("", async |here, there| {
        let (near, far) = pair(here, there).await;
        let (out, back) = (noise(32 * MIB), noise(24 * MIB + 1).slice(1..));
        let (at_near, at_far) = tokio::join!(exchange(near, &out), exchange(far, &back));
        assert!(at_near.unwrap() == back && at_far.unwrap() == out);
    })
    .await;
}

#[tokio::test]
async fn a_stream_survives_cuts_of_its_trunk() {
    let mut cluster = Cluster::plan(2, "--dead-after 1m");
    let proxy = Proxy::before(&mut cluster[2]).await;
    cluster.start().await;
    let (near, mut far) = pair(&cluster[1], &cluster[2]).await;
    let body = noise(8 * MIB);
    let read = async {
        let mut read = Vec::new();
        while (&mut far).take(MIB as u64).read_to_end(&mut read).await.unwrap() > 0 {
            proxy.cut();
            until(async || cluster[1].status().await.trunks.is_empty()).await;
            proxy.mend();
        }
        far.shutdown().await.unwrap();
        read
    };
    let (written, read) = tokio::join!(exchange(near, &body), read);
    assert!(written.unwrap().is_empty() && read == body);
}

#[tokio::test]
async fn connect_joins_standard_input_and_output_to_a_command() {
    let cluster = Cluster::of(2).await;
    cluster.class("echo --on n2", "cat").await;
    let _by_hand = cluster[1].serve("served", "cat").await;
    let body = noise(12 * MIB);
    for class in ["echo", "served"] {
        let piped = cluster[1].run("connect").args([class]).stdin(&body).await;
        assert!(piped.code == Some(0) && piped.stdout == body, "{}", piped.stderr);
    }

    let mut dialogue = cluster[1].run("connect echo").spawn();
    for line in ["first\n", "second\n"] {
        dialogue.type_in(line).await;
        dialogue.says(line).await;
    }
    assert_eq!(dialogue.finish().await.ok(), "first\nsecond\n");

    cluster.class("broken --on n2", "echo partial; echo 'out of ink' >&2; exit 7").await;
    let outcome = cluster[1].run("connect broken").await;
    outcome.fails(4, &["CONNECTION_ABORTED", "status 7", "out of ink"]);
    assert_eq!(outcome.stdout, b"partial\n");
}

#[tokio::test]
async fn each_connection_takes_a_copy_of_the_command_and_an_abort_ends_it() {
    let cluster = Cluster::of(2).await;
    cluster.class("shell --on n2 --max 2", "echo $$; exec sleep 600").await;
    let client = cluster[1].client().await;
    let pid = async |end: &Connection| match soon(end.recv()).await {
        Ok(Event::Block(block)) => str::from_utf8(&block.data).unwrap().trim().to_owned(),
        other => panic!("{other:?}"),
    };
    let first = client.connect_to("shell").await.unwrap();
    let second = client.connect_to("shell").await.unwrap();
    assert_ne!(first.peer(), second.peer());
    refused(client.connect_to("shell").timeout(BRIEFLY).await, TimeoutExceeded);

    let (child, third) = (pid(&first).await, client.connect_to("shell").start());
    first.abort("enough");
    assert_eq!(third.await.unwrap().peer(), first.peer());
    assert!(is_reaped(&child) && !is_dead(&pid(&second).await));
}

#[tokio::test]
async fn forward_starts_a_tcp_server_on_another_node_which_retires_when_idle() {
    let cluster = Cluster::of(2).await;
    cluster.class("echo --on n2", "cat").await;
    // A second `forward` is the server that listens on $PORT.
    let add =
        cluster[1].run("class add web --mode tcp --on n2 --call echo --max 1 --idle-timeout 500ms");
    let server = r#"echo $$ >> servers; exec "$0" forward $PORT echo"#;
    add.script(server).args([TRUNKLINE]).await.ok();
    let mut forward = cluster[1].run("forward 0 web").spawn();
    let address = forward.first_line().await;
    assert!(cluster[2].processes("web").await.is_empty());

    let visit = async |length| {
        let (socket, body) = (TcpStream::connect(&address).await.unwrap(), noise(length));
        assert!(exchange(socket, &body).await.unwrap() == body);
    };
    join_all([1, 100 * KIB, 3 * MIB].map(visit)).await;
    let first = cluster.files.line("servers").await;
    until(async || is_reaped(&first)).await;
    visit(10).await;
    assert_eq!(cluster.files.lines("servers").len(), 2);
    cluster[1].run("call web x").await.fails(1, &["only connections"]);

    cluster[1].run("class disable web").await.ok();
    let turned_away = soon(async { TcpStream::connect(&address).await?.read_u8().await }).await;
    assert_eq!(turned_away.unwrap_err().kind(), ErrorKind::ConnectionReset);
    forward.says("CLASS_DISABLED").await;
}
