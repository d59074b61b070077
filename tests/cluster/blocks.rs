//! What passes over an open connection: blocks, acknowledgements, attentions and breaks.

use trunkline_client::{Block, Connection, Delivered, Discard, Disposition::*, Event};
use trunkline_proto::v1::{self as api, client_frame, node_frame, signal::Kind};

use crate::harness::*;

async fn fate(end: &Connection) -> (u64, Delivered) {
    let acknowledgement = soon(end.acknowledgement()).await.unwrap();
    (acknowledgement.tag, acknowledgement.delivered)
}

#[tokio::test]
async fn blocks_keep_their_flags_and_are_acknowledged_when_read() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, callee) = (here.client().await, there.attach("desk", 1).await);
        let (near, far) = open(caller.connect_to("desk").window(2, 0), &callee).await;
        let (start, end) = (Block::new("start").more(), Block::new(""));
        near.send_block(start.clone().tagged(65)).await.unwrap();
        refused(near.send_block(Block::new("aside").qualified()).await, TransmissionError);
        near.send_block(end.clone().tagged(7)).await.unwrap();
        arrived(&near, &far).await;
        let control = Block::new("control").qualified();
        assert_eq!(near.try_send_block(&control), Ok(false));

        hears(&far, [Event::Block(start)]).await;
        assert_eq!(fate(&near).await, (65, Delivered::Yes));
        assert_eq!(near.try_send_block(&control), Ok(true));
        hears(&far, [Event::Block(end), Event::Block(control)]).await;
        assert_eq!(fate(&near).await, (7, Delivered::Yes));

        near.send_block(Block::new("unwanted").tagged(8)).await.unwrap();
        arrived(&near, &far).await;
        soon(far.close()).await.unwrap();
        assert_eq!(fate(&near).await, (8, Delivered::No));
    })
    .await;
}

#[tokio::test]
async fn an_attention_overtakes_data_and_only_one_may_be_unread() {
    Cluster::near_and_far("", async |here, there| {
        let (near, far) = pair(here, there).await;
        say(&near, &["one", "two"]).await;
        near.attention(5).unwrap();
        refused(near.attention(6), AlarmQueued);
        assert_eq!(soon(far.recv_urgent()).await, Ok(Event::Attention(5)));
        soon(near.attention_read()).await.unwrap();
        near.attention(6).unwrap();
        assert_eq!(soon(far.recv_urgent()).await, Ok(Event::Attention(6)));
        hears(&far, [block("one"), block("two")]).await;
    })
    .await;
}

#[tokio::test]
async fn a_terminals_break_drops_output_until_reset_and_keeps_earlier_input() {
    Cluster::near_and_far("", async |here, there| {
        let (terminal, program) = pair(here, there).await;
        program.send_block(Block::new("pending").tagged(1)).await.unwrap();
        arrived(&program, &terminal).await;
        say(&terminal, &["typed before"]).await;
        terminal.send_break(3, Discard::Input).unwrap();
        say(&terminal, &["typed after"]).await;

        let notice = Event::Break { code: 3, discard: Discard::Input };
        assert_eq!(soon(program.recv_urgent()).await, Ok(notice));
        assert_eq!(fate(&program).await, (1, Delivered::No));
        program.send_block(Block::new("too early").tagged(2)).await.unwrap();
        assert_eq!(fate(&program).await, (2, Delivered::No));
        hears(&program, [block("typed before"), Event::BreakMarker(3), block("typed after")]).await;

        program.reset().unwrap();
        program.send_block(Block::new("fresh").tagged(3)).await.unwrap();
        hears(&terminal, [block("fresh")]).await;
        assert_eq!(fate(&program).await, (3, Delivered::Yes));
    })
    .await;
}

#[tokio::test]
async fn a_break_can_purge_both_directions() {
    Cluster::near_and_far("", async |here, there| {
        let (near, far) = pair(here, there).await;
        for (from, to) in [(&near, &far), (&far, &near)] {
            from.send_block(Block::new("stale").more().tagged(1)).await.unwrap();
            arrived(from, to).await;
        }
        near.send_break(9, Discard::Both).unwrap();
        for end in [&near, &far] {
            assert_eq!(fate(end).await, (1, Delivered::No));
        }
        let notice = Event::Break { code: 9, discard: Discard::Both };
        hears(&far, [notice, Event::BreakMarker(9)]).await;
        far.send_block(Block::new("halted").tagged(2)).await.unwrap();
        assert_eq!(fate(&far).await, (2, Delivered::No));

        far.reset().unwrap();
        for (from, to) in [(&near, &far), (&far, &near)] {
            say(from, &["fresh"]).await;
            hears(to, [block("fresh")]).await;
        }
    })
    .await;
}

/// The number that the raw stream gives its connection.
const ID: u64 = 9;

async fn signal(raw: &Raw, kind: Kind) {
    raw.send(client_frame::Kind::Signal(api::Signal { connection: ID, kind: Some(kind) })).await;
}

fn data(text: &'static str, end_of_message: bool, qualified: bool) -> Kind {
    Kind::Block(api::Block { data: text.into(), end_of_message, qualified })
}

#[tokio::test]
async fn the_node_drops_a_signal_that_breaks_a_rule_and_says_so() {
    Cluster::near_and_far("", async |here, there| {
        let (mut raw, callee) = (Raw::attach(here).await, there.attach("desk", 1).await);
        let terms = api::Terms { window_blocks: 2, window_bytes: 16, ..Default::default() };
        let (to, connect) = ("desk".into(), Some(terms.into()));
        let offer = api::Send { id: ID, to, connect, ..Default::default() };
        raw.send(client_frame::Kind::Send(offer)).await;
        signal(&raw, data("not yet open", true, false)).await;
        refused(raw.result().await, NoSuchConnection);
        let far = next(&callee).await.accept().await.unwrap();
        let opened = raw.result().await;
        assert!(matches!(&opened, Ok(node_frame::Kind::Opened(o)) if o.id == ID), "{opened:?}");

        let (mark, attention) = (api::Mark {}, |code| Kind::Attention(api::Attention { code }));
        for (lawful, unlawful, objection) in [
            (None, data("more bytes than the window has", true, false), "window"),
            (Some(data("a", false, false)), data("aside", true, true), "qualified"),
            (Some(data("b", true, false)), data("third", true, false), "window"),
            (Some(attention(5)), attention(6), "attention"),
            (None, Kind::Reset(mark), "no break"),
            (None, Kind::Ack(api::Ack { blocks: 1, discarded: false }), "acknowledged"),
            (None, Kind::Inactive(mark), "only a node"),
            (Some(Kind::EndOfData(mark)), data("", true, false), "end of data"),
        ] {
            for kind in lawful.into_iter().chain([unlawful]) {
                signal(&raw, kind).await;
            }
            mentions(refused(raw.result().await, TransmissionError), &[objection]);
        }
        assert_eq!(soon(far.recv_urgent()).await, Ok(Event::Attention(5)));
        hears(&far, [Event::Block(Block::new("a").more()), block("b"), Event::EndOfData]).await;
    })
    .await;
}
