//! What passes over a connection.

use crate::{Bytes, Delivered, Error};

/// A piece of a message.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Block {
    /// It must fit the connection's window, and may be empty.
    pub data: Bytes,
    /// Whether it is the last block of its message.
    pub end_of_message: bool,
    /// Whether it is control data for the other program. All blocks of a message agree on this.
    pub qualified: bool,
    /// Comes back in the block's [`Acknowledgement`]. The other end does not see it.
    pub tag: Option<u64>,
}

impl Block {
    /// An ordinary block that ends its message.
    pub fn new(data: impl Into<Bytes>) -> Self {
        Self { data: data.into(), end_of_message: true, qualified: false, tag: None }
    }

    /// More of the message follows.
    #[must_use]
    pub fn more(self) -> Self {
        Self { end_of_message: false, ..self }
    }

    /// It is control data, in order with the rest.
    #[must_use]
    pub fn qualified(self) -> Self {
        Self { qualified: true, ..self }
    }

    /// Its fate is to be reported by [`acknowledgement`](crate::Connection::acknowledgement).
    #[must_use]
    pub fn tagged(self, tag: u64) -> Self {
        Self { tag: Some(tag), ..self }
    }
}

/// Something that has come over a connection.
///
/// Blocks, markers and the end of data keep their order. The others overtake them, and of each
/// of those kinds only the latest is kept unread.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// Data.
    Block(Block),
    /// No more blocks will come. This end may still send.
    EndOfData,
    /// The other end's code. Having received it lets that end send another.
    Attention(i32),
    /// The other end has thrown data away.
    Break {
        /// What it means is up to the two programs.
        code: i32,
        /// As the other end sees it. If that includes its input, all that this end sends is
        /// discarded until it calls [`reset`](crate::Connection::reset).
        discard: Discard,
    },
    /// The place among the blocks of the break with this code. Adjacent markers merge.
    BreakMarker(i32),
    /// No block has passed for the node's inactivity time. The connection stays open.
    Inactive,
    /// The other end now belongs to the process with this name.
    PeerChanged(String),
    /// The node has dropped a signal from this end that broke a rule. The connection stays open.
    Illegal(Error),
    /// The connection has been closed in order, and all that was sent has been read.
    Closed,
}

/// What a break throws away, as the end that sends it sees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Discard {
    /// Nothing: the break is only a notice and a marker.
    Nothing,
    /// What this end has sent and the other has not read.
    Output,
    /// What this end has not read, and all that comes until the other end resets. This is a
    /// terminal's break key.
    Input,
    /// Both output and input.
    Both,
}

impl Discard {
    pub(crate) fn of(output: bool, input: bool) -> Self {
        match (output, input) {
            (false, false) => Self::Nothing,
            (true, false) => Self::Output,
            (false, true) => Self::Input,
            (true, true) => Self::Both,
        }
    }

    /// Whether it includes the breaker's output.
    pub fn output(self) -> bool {
        matches!(self, Self::Output | Self::Both)
    }

    /// Whether it includes the breaker's input, so that the other end must reset.
    pub fn input(self) -> bool {
        matches!(self, Self::Input | Self::Both)
    }
}

/// What became of a tagged block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Acknowledgement {
    /// The block's tag.
    pub tag: u64,
    /// `Yes` if the other program read it, `No` if it was discarded, `Unknown` after an abort.
    pub delivered: Delivered,
}

/// Counts of the blocks that one end has sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Read by the other program.
    pub delivered: u64,
    /// Thrown away, as by a break or a close.
    pub discarded: u64,
    /// Still in the window.
    pub unacknowledged: u64,
}
