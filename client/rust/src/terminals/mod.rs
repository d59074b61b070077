//! Programs for terminals: applications, and files that control stations.

mod file;

use std::{collections::BTreeMap, future::pending};

use prost::Message;
use trunkline_proto::v1::{Characteristics, TerminalSignal};

pub use self::file::StationFile;
use crate::{
    Block, Client, Connection, ConnectionId, ConnectionList, Disposition, Error, Event, Headers,
    Process, Request,
};

/// One loop for all the terminals of an application, as in NAM's QTRM. It comes from [`Client::terminals`].
///
/// Terminals are numbered from 1, and a number is used again once it is free. Dropping this tells
/// those that are left that the application has failed.
///
/// ```no_run
/// # async fn example(client: trunkline_client::Client) -> Result<(), trunkline_client::Error> {
/// use trunkline_client::TerminalEvent;
///
/// let mut terminals = client.terminals("parrot", 5).await?;
/// while let Some((number, event)) = terminals.next().await {
///     match event {
///         TerminalEvent::Connected => terminals.put(number, "Say something.\n")?,
///         TerminalEvent::Line(line) if line == "bye" => terminals.end(number, "")?,
///         TerminalEvent::Line(line) => terminals.put(number, line + "\n")?,
///         _ => {}
///     }
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Terminals {
    process: Process,
    list: ConnectionList,
    members: BTreeMap<u32, Member>,
    is_finishing: bool,
}

#[derive(Debug)]
struct Member {
    id: ConnectionId,
    user: String,
    headers: Headers,
    holds_slot: bool,
}

/// What has happened at a terminal.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum TerminalEvent {
    /// Its user has chosen this application.
    Connected,
    /// A line, without its end; or the last part of one.
    Line(String),
    /// A part of a line that is longer than `block_size`, or bytes in raw mode.
    Part(crate::Bytes),
    /// The user has thrown a line away.
    Cancelled,
    /// Break 1 or 2. What had not been shown yet never will be.
    Break(i32),
    /// A priority letter.
    Letter(char),
    /// Nothing has passed for the node's inactivity time.
    Inactive,
    /// The answer to [`Terminals::change`], or news of a change.
    Characteristics(Result<Characteristics, Error>),
    /// Its node is stopping. With the number 0: this process has been asked to finish.
    ShuttingDown,
    /// It has gone, and its number is free.
    Gone,
}

impl Client {
    /// Attaches an application that takes up to `most` terminals. Others go to another process of
    /// the class, which is started if need be.
    pub async fn terminals(&self, class: impl Into<String>, most: u32) -> Result<Terminals, Error> {
        let process = self.materialize(class).slots(most.max(1)).await?;
        Ok(Terminals {
            process,
            list: ConnectionList::new(),
            members: BTreeMap::new(),
            is_finishing: false,
        })
    }
}

impl Terminals {
    /// The next event, and its terminal. There is none once the process has been asked to finish,
    /// and has no terminal left.
    pub async fn next(&mut self) -> Option<(u32, TerminalEvent)> {
        while !(self.is_finishing && self.list.is_empty()) {
            let list = &mut self.list;
            let heard =
                async move { if list.is_empty() { pending().await } else { list.recv().await } };
            let next = tokio::select! {
                offer = self.process.next(), if !self.is_finishing => self.admit(offer).await,
                Some((id, event)) = heard => self.interpret(id, event),
            };
            if next.is_some() {
                return next;
            }
        }
        self.process.stop().await;
        None
    }

    /// The numbers that are in use.
    pub fn numbers(&self) -> Vec<u32> {
        self.members.keys().copied().collect()
    }

    /// Who is at a terminal, as the switch vouches for it.
    pub fn user(&self, number: u32) -> Option<&str> {
        Some(&self.members.get(&number)?.user)
    }

    /// What the gateway has said of a terminal, such as `trunkline-station`.
    pub fn headers(&self, number: u32) -> Option<&Headers> {
        Some(&self.members.get(&number)?.headers)
    }

    /// Shows text. It never waits: if the terminal is far behind, nothing is sent, and it fails
    /// with `DESTINATION_QUEUE_FULL`. Text for one that is just going is dropped.
    pub fn put(&self, number: u32, text: impl Into<crate::Bytes>) -> Result<(), Error> {
        self.send(number, Block::new(text))
    }

    /// Has the next line not be echoed. Do it before the prompt.
    pub fn hide_next(&self, number: u32) -> Result<(), Error> {
        self.signal(number, TerminalSignal { hide_next: true, ..Default::default() })
    }

    /// Changes a terminal's characteristics, or with an empty change asks for them.
    pub fn change(&self, number: u32, change: Characteristics) -> Result<(), Error> {
        self.signal(number, TerminalSignal { characteristics: Some(change), ..Default::default() })
    }

    /// Lets a terminal go, after what has been put: to the application `next`, or to the prompt if
    /// that is empty. "hello" signs its user off, and "bye" hangs up.
    pub fn end(&mut self, number: u32, next: &str) -> Result<(), Error> {
        self.signal(number, TerminalSignal { next: Some(next.into()), ..Default::default() })?;
        let connection = self.members.get(&number).and_then(|member| self.list.remove(member.id));
        self.forget(number);
        connection.iter().for_each(|connection| drop(connection.end_data()));
        Ok(())
    }

    /// Connects to another application, which then has a number as a terminal does.
    pub async fn link(&mut self, address: impl Into<String>) -> Result<u32, Error> {
        let connection = self.process.connect_to(address).await?;
        Ok(self.insert(connection, String::new(), Headers::new(), false))
    }

    fn signal(&self, number: u32, signal: TerminalSignal) -> Result<(), Error> {
        self.send(number, Block::new(signal.encode_to_vec()).qualified())
    }

    fn send(&self, number: u32, block: Block) -> Result<(), Error> {
        let connection = self.members.get(&number).and_then(|member| self.list.get(member.id));
        let absent = || {
            Error::refused(
                Disposition::NoSuchConnection,
                format!("no terminal has the number {number}"),
            )
        };
        match connection.ok_or_else(absent)?.try_send_block(&block) {
            Ok(false) => Err(Error::refused(
                Disposition::DestinationQueueFull,
                "the terminal is far behind; try later",
            )),
            Err(error) if error.disposition() == Disposition::MessageTooLong => Err(error),
            _ => Ok(()),
        }
    }

    fn insert(
        &mut self,
        connection: Connection,
        user: String,
        headers: Headers,
        holds_slot: bool,
    ) -> u32 {
        let number = (1..).find(|number| !self.members.contains_key(number)).unwrap_or_default();
        self.members
            .insert(number, Member { id: self.list.insert(connection), user, headers, holds_slot });
        number
    }

    fn forget(&mut self, number: u32) {
        if self.members.remove(&number).is_some_and(|member| member.holds_slot) {
            self.process.offer(1);
        }
    }

    async fn admit(&mut self, offer: Option<Request>) -> Option<(u32, TerminalEvent)> {
        let Some(offer) = offer else {
            self.is_finishing = true;
            return Some((0, TerminalEvent::ShuttingDown));
        };
        let (user, headers) = (offer.user().into(), offer.headers.clone());
        self.process.withdraw(1);
        let connection = offer.accept().await.inspect_err(|_| self.process.offer(1)).ok()?;
        Some((self.insert(connection, user, headers, true), TerminalEvent::Connected))
    }

    fn interpret(
        &mut self,
        id: ConnectionId,
        event: Result<Event, Error>,
    ) -> Option<(u32, TerminalEvent)> {
        let number = *self.members.iter().find(|(_, member)| member.id == id)?.0;
        let event = match event {
            Ok(Event::Block(block)) if block.qualified => {
                match TerminalSignal::decode(block.data).ok()? {
                    TerminalSignal { failure: Some(failure), .. } => {
                        TerminalEvent::Characteristics(Err(failure.into()))
                    }
                    TerminalSignal { characteristics: Some(all), .. } => {
                        TerminalEvent::Characteristics(Ok(all))
                    }
                    TerminalSignal { shutdown: true, .. } => TerminalEvent::ShuttingDown,
                    signal => signal.cancelled.then_some(TerminalEvent::Cancelled)?,
                }
            }
            Ok(Event::Block(block)) => match block.data.strip_suffix(b"\n") {
                Some(line) => TerminalEvent::Line(String::from_utf8_lossy(line).into()),
                None => TerminalEvent::Part(block.data),
            },
            Ok(Event::BreakMarker(code)) => {
                _ = self.list.get(id)?.reset();
                TerminalEvent::Break(code)
            }
            Ok(Event::Attention(code)) => {
                TerminalEvent::Letter(char::from_u32(code.try_into().ok()?)?)
            }
            Ok(Event::Inactive) => TerminalEvent::Inactive,
            Ok(Event::EndOfData | Event::Closed) | Err(_) => {
                self.list.remove(id).iter().for_each(|connection| drop(connection.end_data()));
                self.forget(number);
                TerminalEvent::Gone
            }
            Ok(_) => return None,
        };
        Some((number, event))
    }
}
