//! Core NATS, through the least client that speaks its protocol. It shows the servers' own speed.

use std::{
    collections::VecDeque,
    mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, Bytes, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, tcp::OwnedReadHalf, tcp::OwnedWriteHalf},
    sync::{Notify, oneshot},
    task::JoinSet,
};

use super::{
    Access, Attached, Caller, STRIDE, Sender, Service, Worker, class_name,
    waiters::{Waiters, decimal},
};
use crate::{stream::dial, work::Work};

const READ_BYTES: usize = 256 << 10;

#[derive(Debug, PartialEq)]
enum Frame {
    /// With no reply subject, `reply` is empty.
    Message {
        subject: Bytes,
        reply: Bytes,
        body: Bytes,
    },
    Ping,
    Pong,
    Info,
}

/// Takes the first frame from `input`, if all of it is there.
fn parse(input: &mut BytesMut) -> Result<Option<Frame>> {
    let Some(end) = input.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
    let line = input[..end].trim_ascii_end();
    let frame = match line.get(..4) {
        Some(b"MSG ") => {
            let size = decimal(line.rsplit(|&byte| byte == b' ').next().unwrap_or_default())?;
            let (line, whole) = (line.len(), end + 1 + size + 2);
            if input.len() < whole {
                return Ok(None);
            }
            let frame = input.split_to(whole).freeze();
            let mut words = frame[4..line].split(|&byte| byte == b' ').filter(|w| !w.is_empty());
            let subject = frame.slice_ref(words.next().unwrap_or_default());
            words.next_back();
            let reply = frame.slice_ref(words.nth(1).unwrap_or_default());
            return Ok(Some(Frame::Message {
                subject,
                reply,
                body: frame.slice(end + 1..whole - 2),
            }));
        }
        Some(b"PING") => Frame::Ping,
        Some(b"PONG") => Frame::Pong,
        Some(b"INFO") => Frame::Info,
        _ => bail!("the server said {}", line.escape_ascii()),
    };
    input.advance(end + 1);
    Ok(Some(frame))
}

fn put_decimal(output: &mut Vec<u8>, number: usize) {
    if number >= 10 {
        put_decimal(output, number / 10);
    }
    output.push(b'0' + (number % 10) as u8);
}

/// `reply` is an inbox, with its final dot, and a place in it.
fn publish(output: &mut Vec<u8>, subject: &[u8], reply: Option<(&str, usize)>, body: &[u8]) {
    output.extend_from_slice(b"PUB ");
    output.extend_from_slice(subject);
    if let Some((inbox, place)) = reply {
        output.push(b' ');
        output.extend_from_slice(inbox.as_bytes());
        put_decimal(output, place);
    }
    output.push(b' ');
    put_decimal(output, body.len());
    output.extend_from_slice(b"\r\n");
    output.extend_from_slice(body);
    output.extend_from_slice(b"\r\n");
}

struct Reader {
    socket: OwnedReadHalf,
    input: BytesMut,
}

impl Reader {
    async fn fill(&mut self) -> Result<()> {
        if self.input.capacity() - self.input.len() < READ_BYTES / 4 {
            self.input.reserve(READ_BYTES);
        }
        ensure!(self.socket.read_buf(&mut self.input).await? > 0, "the server hung up");
        Ok(())
    }
}

/// Introduces itself and subscribes, and waits until the server has seen both.
async fn subscribe(socket: TcpStream, subscription: &str) -> Result<(Reader, OwnedWriteHalf)> {
    let (socket, mut writer) = socket.into_split();
    let hello = format!("CONNECT {{\"verbose\":false}}\r\nSUB {subscription} 1\r\nPING\r\n");
    writer.write_all(hello.as_bytes()).await?;
    let mut reader = Reader { socket, input: BytesMut::new() };
    loop {
        match parse(&mut reader.input)? {
            Some(Frame::Pong) => return Ok((reader, writer)),
            Some(Frame::Ping) => writer.write_all(b"PONG\r\n").await?,
            Some(_) => {}
            None => reader.fill().await?,
        }
    }
}

/// The load's own window bounds `output`.
#[derive(Default)]
struct Shared {
    output: Mutex<Vec<u8>>,
    written: Notify,
    waiters: Waiters,
}

impl Shared {
    fn output(&self) -> MutexGuard<'_, Vec<u8>> {
        self.output.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn put(&self, write: impl FnOnce(&mut Vec<u8>)) {
        let mut output = self.output();
        if output.is_empty() {
            self.written.notify_one();
        }
        write(&mut output);
    }

    async fn write(&self, mut socket: OwnedWriteHalf) -> Result<()> {
        let mut batch = Vec::new();
        loop {
            self.written.notified().await;
            mem::swap(&mut batch, &mut self.output());
            socket.write_all(&batch).await?;
            batch.clear();
        }
    }

    async fn read(&self, mut reader: Reader) -> Result<()> {
        loop {
            match parse(&mut reader.input)? {
                Some(Frame::Message { subject, body, .. }) => {
                    self.waiters.answer(&subject, body)?
                }
                Some(Frame::Ping) => self.put(|output| output.extend_from_slice(b"PONG\r\n")),
                Some(_) => {}
                None => reader.fill().await?,
            }
        }
    }
}

pub(crate) struct Bare {
    shared: Arc<Shared>,
    inbox: String,
    unconfirmed: VecDeque<oneshot::Receiver<Bytes>>,
    _driver: JoinSet<()>,
}

impl Bare {
    fn request(&self, to: &str, body: &[u8]) -> oneshot::Receiver<Bytes> {
        let (place, reply) = self.shared.waiters.add();
        self.shared.put(|output| publish(output, to.as_bytes(), Some((&self.inbox, place)), body));
        reply
    }
}

impl Caller for Bare {
    async fn connect(access: &Access) -> Result<Self> {
        let socket = dial(&access.server).await?;
        // Connections to different servers may have the same port.
        let inbox = format!("r{}-{}.", socket.local_addr()?.port(), socket.peer_addr()?.port());
        let (reader, writer) = subscribe(socket, &format!("{inbox}*")).await?;
        let (shared, mut driver) = (Arc::<Shared>::default(), JoinSet::new());
        let driven = shared.clone();
        driver.spawn(async move {
            if let Err(error) = tokio::try_join!(driven.read(reader), driven.write(writer)) {
                driven.waiters.abandon(&error);
            }
        });
        Ok(Self { shared, inbox, unconfirmed: VecDeque::new(), _driver: driver })
    }

    async fn call(&self, to: &'static str, body: Bytes) -> Result<Bytes> {
        Ok(self.request(to, &body).await?)
    }
}

impl Sender for Bare {
    async fn send(&mut self, to: &'static str, body: Bytes, ends_stride: bool) -> Result<()> {
        match ends_stride {
            true => self.unconfirmed.push_back(self.request(to, &body)),
            false => self.shared.put(|output| publish(output, to.as_bytes(), None, &body)),
        }
        Ok(())
    }

    async fn confirm(&mut self) -> Result<u64> {
        self.unconfirmed.pop_front().context("nothing is unconfirmed")?.await?;
        Ok(STRIDE)
    }
}

struct Member(Reader, OwnedWriteHalf);

impl Worker for Bare {
    async fn attach(access: &Access, service: &Service) -> Result<Vec<impl Attached>> {
        let (socket, class) = (dial(&access.server).await?, class_name(&service.name, 0));
        let (reader, writer) = subscribe(socket, &format!("{class} {class}")).await?;
        Ok(vec![Member(reader, writer)])
    }
}

impl Attached for Member {
    async fn serve(self, mut work: Work) -> Result<()> {
        let (Self(mut reader, mut writer), mut output) = (self, Vec::new());
        loop {
            match parse(&mut reader.input)? {
                Some(Frame::Message { reply, body, .. }) => {
                    let answer = work.answer(body).await;
                    if !reply.is_empty() {
                        publish(&mut output, &reply, None, &answer);
                    }
                }
                Some(Frame::Ping) => output.extend_from_slice(b"PONG\r\n"),
                Some(_) => {}
                None => {
                    writer.write_all(&output).await?;
                    output.clear();
                    reader.fill().await?;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_may_arrive_a_byte_at_a_time() {
        let (mut input, mut frames) = (BytesMut::new(), Vec::new());
        for &byte in b"MSG a 1 r.10 4\r\nx\r\ny\r\nPING\r\nMSG r.10 1 0\r\n\r\n" {
            input.extend([byte]);
            frames.extend(parse(&mut input).unwrap());
        }
        let message = |subject: &'static str, reply: &'static str, body: &'static str| {
            Frame::Message { subject: subject.into(), reply: reply.into(), body: body.into() }
        };
        assert_eq!(frames, [message("a", "r.10", "x\r\ny"), Frame::Ping, message("r.10", "", "")]);
        assert!(parse(&mut BytesMut::from("-ERR 'Slow Consumer'\r\n")).is_err());
    }
}
