//! Reads standard input.

use std::io::{self, IsTerminal, Read};

use bytes::Bytes;
use tokio::{
    io::{AsyncBufRead, AsyncRead, AsyncReadExt},
    sync::mpsc,
};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::io::StreamReader;

use crate::output::note;

/// Standard input, read by a thread that ends with the process. Tokio's own would keep the
/// runtime from stopping for as long as a read is pending.
pub(crate) fn stdin() -> impl AsyncBufRead + Unpin {
    let (sender, receiver) = mpsc::channel(1);
    std::thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let chunk = match io::stdin().read(&mut buffer) {
                Ok(0) => return,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                read => read.map(|length| Bytes::copy_from_slice(&buffer[..length])),
            };
            if sender.blocking_send(chunk).is_err() {
                return;
            }
        }
    });
    StreamReader::new(ReceiverStream::new(receiver))
}

/// Tells someone at a terminal why the command is waiting.
pub(crate) fn prompt(what: &str) {
    if io::stdin().is_terminal() {
        note(format!("reading {what} from standard input; end with Ctrl-D"));
    }
}

/// Reads to the end, or gives `None` as soon as there are more than `limit` bytes.
pub(crate) async fn at_most(
    limit: usize,
    input: impl AsyncRead + Unpin,
) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    input.take(limit as u64 + 1).read_to_end(&mut bytes).await?;
    Ok((bytes.len() <= limit).then_some(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn endless_input_is_cut_off_at_the_limit() {
        assert_eq!(at_most(3, &b"abc"[..]).await.unwrap(), Some(b"abc".into()));
        assert_eq!(at_most(3, tokio::io::repeat(0)).await.unwrap(), None);
    }
}
