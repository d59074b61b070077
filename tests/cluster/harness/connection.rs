//! Opening connections, and reading them block by block.

use trunkline_client::{Block, Connection, Event, Outgoing, Process};

use super::{Node, next, soon};

/// Has a process accept an offer. Gives the offering end, then the accepting one.
pub(crate) async fn open(offer: Outgoing<Connection>, to: &Process) -> (Connection, Connection) {
    let offered = async { offer.await.unwrap() };
    tokio::join!(offered, async { next(to).await.accept().await.unwrap() })
}

/// The ends of a connection between two new processes.
pub(crate) async fn pair(here: &Node, there: &Node) -> (Connection, Connection) {
    let (caller, callee) = (here.client().await, there.attach("", 0).await);
    open(caller.connect_to(callee.name()), &callee).await
}

pub(crate) fn block(text: &'static str) -> Event {
    Event::Block(Block::new(text))
}

/// Sends each text as a message.
pub(crate) async fn say(end: &Connection, texts: &[&'static str]) {
    for text in texts {
        soon(end.send_block(Block::new(*text))).await.unwrap();
    }
}

/// Asserts an end's next events.
#[track_caller]
pub(crate) fn hears<const N: usize>(
    end: &Connection,
    expected: [Event; N],
) -> impl Future<Output = ()> {
    let at = std::panic::Location::caller();
    soon(async move {
        for event in expected {
            assert_eq!(end.recv().await, Ok(event), "at {at}");
        }
    })
}

/// Returns when all that one end has sent lies unread at the other.
pub(crate) async fn arrived(from: &Connection, at: &Connection) {
    from.attention(0).unwrap();
    assert_eq!(soon(at.recv_urgent()).await, Ok(Event::Attention(0)));
    soon(from.attention_read()).await.unwrap();
}
