//! Reads standard input.

use std::io::{self, IsTerminal};

use tokio::io::{AsyncRead, AsyncReadExt, BufReader, Stdin};

use crate::output::note;

pub(crate) fn stdin() -> BufReader<Stdin> {
    BufReader::with_capacity(64 << 10, tokio::io::stdin())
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
