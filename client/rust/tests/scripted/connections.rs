use std::io::ErrorKind;

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use trunkline_client::{
    Block, Client, Connection, ConnectionList, Delivered, Discard, Disposition, Event, Terms,
};
use trunkline_proto::v1::{self, Ack, Failure, Mark, Opened, signal::Kind};

use crate::node::{Down, Wire, pair, soon};

/// A connection with a window of 4 blocks and 40 bytes, and its number.
async fn open(client: &Client, wire: &mut Wire) -> (Connection, u64) {
    let pending = client.connect_to("work").start();
    let id = next!(wire, Send).id;
    let terms = Some(Terms { window_blocks: 4, window_bytes: 40, ..Terms::default() });
    wire.send(Down::Opened(Box::new(Opened {
        least_window_bytes: 0,
        id,
        peer: "work@n1/1/2".into(),
        terms,
    })));
    (soon(pending).await.expect("a connection"), id)
}

fn block(data: &'static str) -> Kind {
    Kind::Block(v1::Block { data: data.into(), end_of_message: true, qualified: false })
}

fn ack(blocks: u32, discarded: bool) -> Kind {
    Kind::Ack(Ack { blocks, discarded })
}

#[tokio::test]
async fn writes_gather_into_blocks_that_fit_the_window() {
    let (_node, client, mut wire) = pair().await;
    let (mut connection, id) = open(&client, &mut wire).await;
    for byte in b"0123456789".repeat(4) {
        connection.write_all(&[byte]).await.unwrap();
    }
    assert!(connection.write(b"x").now_or_never().is_none());
    for _ in 0..4 {
        assert_eq!(wire.next_signal().await, block("0123456789"));
    }
    wire.signal(id, ack(1, false));
    soon(connection.write_all(b"ab")).await.unwrap();
    // A small block waits while the window is crowded.
    wire.assert_quiet(&client).await;
    connection.write_all(b"c").await.unwrap();
    wire.signal(id, ack(3, false));
    assert_eq!(wire.next_signal().await, block("abc"));

    assert!(connection.close().now_or_never().is_none());
    assert_eq!(wire.next_signal().await, Kind::Close(Mark {}));
    wire.signal(id, ack(1, false));
    wire.signal(id, Kind::Close(Mark {}));
    soon(connection.close()).await.unwrap();
    assert_eq!(connection.progress().delivered, 5);
}

#[tokio::test]
async fn a_changed_window_is_answered_behind_what_was_written_and_then_kept_to() {
    let (_node, client, mut wire) = pair().await;
    let pending = client.connect_to("work").start();
    let id = next!(wire, Send).id;
    let terms = Some(Terms { window_blocks: 100, window_bytes: 40, ..Terms::default() });
    let opened = Opened { id, peer: "work@n1/1/2".into(), terms, least_window_bytes: 10 };
    wire.send(Down::Opened(opened.into()));
    let mut connection = soon(pending).await.unwrap();
    connection.write_all(&b"0123456789".repeat(2)).await.unwrap();

    wire.signal(id, Kind::WindowBytes(10));
    for expected in [block("0123456789"), block("0123456789"), Kind::WindowBytes(10)] {
        assert_eq!(wire.next_signal().await, expected);
    }
    assert!(connection.write(b"x").now_or_never().is_none());
    let too_long = connection.try_send_block(&Block::new("eleven long")).unwrap_err();
    assert_eq!(too_long.disposition(), Disposition::MessageTooLong);

    wire.signal(id, Kind::WindowBytes(100));
    assert_eq!(wire.next_signal().await, Kind::WindowBytes(100));
    soon(connection.write_all(&[0; 80])).await.unwrap();
}

#[tokio::test]
async fn an_abort_comes_after_the_data_and_is_never_the_end_of_it() {
    let (_node, client, mut wire) = pair().await;
    let (mut connection, id) = open(&client, &mut wire).await;
    wire.signal(id, block("last words"));
    wire.signal(id, Kind::Abort(Failure::refused(Disposition::ConnectionAborted, "gone")));
    let mut text = Vec::new();
    let error = soon(connection.read_to_end(&mut text)).await.unwrap_err();
    assert_eq!((&text[..], error.kind()), (&b"last words"[..], ErrorKind::ConnectionAborted));
}

#[tokio::test]
async fn dropping_aborts_unless_the_end_of_data_was_sent() {
    let (_node, client, mut wire) = pair().await;
    drop(open(&client, &mut wire).await);
    assert!(matches!(wire.next_signal().await, Kind::Abort(_)));

    let (mut connection, _) = open(&client, &mut wire).await;
    connection.write_all(b"bye").await.unwrap();
    connection.shutdown().await.unwrap();
    drop(connection);
    for expected in [block("bye"), Kind::EndOfData(Mark {}), Kind::Close(Mark {})] {
        assert_eq!(wire.next_signal().await, expected);
    }
}

#[tokio::test]
async fn a_break_discards_until_the_reset() {
    let (_node, client, mut wire) = pair().await;
    let (connection, id) = open(&client, &mut wire).await;
    connection.send_block(Block::new("mine").tagged(65)).await.unwrap();
    connection.send_break(3, Discard::Both).unwrap();
    assert_eq!(wire.next_signal().await, block("mine"));
    assert!(matches!(wire.next_signal().await, Kind::Break(_)));

    wire.signal(id, block("stale"));
    assert_eq!(wire.next_signal().await, ack(1, true));
    wire.signal(id, ack(1, true));
    wire.signal(id, Kind::Reset(Mark {}));
    wire.signal(id, block("fresh"));
    assert_eq!(soon(connection.recv()).await, Ok(Event::Block(Block::new("fresh"))));
    assert_eq!(wire.next_signal().await, ack(1, false));
    let fate = connection.acknowledgement().await.unwrap();
    assert_eq!((fate.tag, fate.delivered), (65, Delivered::No));
}

#[tokio::test]
async fn a_failed_hand_over_gives_the_connection_back() {
    let (_node, client, mut wire) = pair().await;
    let (mut connection, id) = open(&client, &mut wire).await;
    wire.signal(id, block("head, rest"));
    soon(connection.read_exact(&mut [0; 6])).await.unwrap();
    let (result, ()) = tokio::join!(connection.hand_over("other"), async {
        let Kind::HandOver(request) = wire.next_signal().await else { panic!("no hand-over") };
        assert_eq!(request.already_read, 6);
        wire.signal(id, Kind::HandOverFailed(Failure::refused(Disposition::BadGenericName, "")));
    });
    let connection = result.unwrap_err().connection;
    assert_eq!(connection.try_recv(), Ok(Some(Event::Block(Block::new("rest")))));
}

#[tokio::test]
async fn a_list_takes_turns_and_passes_over_the_paused() {
    let (_node, client, mut wire) = pair().await;
    let (mut list, mut ids) = (ConnectionList::new(), Vec::new());
    for _ in 0..3 {
        let (connection, number) = open(&client, &mut wire).await;
        ids.push(list.insert(connection));
        (0..4).for_each(|_| wire.signal(number, block("line")));
    }
    wire.assert_quiet(&client).await;
    let turns = |list: &mut ConnectionList, most| -> Vec<_> {
        let served = std::iter::from_fn(|| list.try_recv()).take(most);
        served.map(|(id, _)| ids.iter().position(|known| *known == id).unwrap()).collect()
    };
    assert_eq!(turns(&mut list, 6), [0, 1, 2, 0, 1, 2]);

    list.pause(ids[0]);
    list.set_half_duplex(ids[1], true);
    assert_eq!(turns(&mut list, 9), [1, 2, 2]);
    list.get(ids[1]).unwrap().send_block(Block::new("answer")).await.unwrap();
    assert_eq!(turns(&mut list, 9), [1]);

    let mut other = ConnectionList::new();
    assert!(list.resume(ids[0]) && list.move_to(ids[0], &mut other));
    assert_eq!((turns(&mut list, 9), turns(&mut other, 9)), (vec![], vec![0, 0]));
}
