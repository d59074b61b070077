//! Turns a file's bytes into text, however an editor saved it.

use super::Flaw;

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and ends every line with a line feed.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, Flaw> {
    // TOML starts with an ASCII character, so a zero byte tells UTF-16 that has no mark.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => Err(String::new()),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map(String::from)
            .map_err(|error| String::from_utf8_lossy(&bytes[..error.valid_up_to()]).into()),
    };
    let tidy = |text: String| {
        text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
    };
    text.map(tidy).map_err(|readable| Flaw {
        line: tidy(readable).matches('\n').count() + 1,
        message: "these bytes are not UTF-8 or UTF-16 text; save the file as UTF-8".into(),
    })
}

/// The text, or else as much of it as comes before the damage.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match decoded {
            Ok(c) => text.push(c),
            Err(_) => return Err(text),
        }
    }
    if odd.is_empty() { Ok(text) } else { Err(text) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encodings(text: &str) -> [Vec<u8>; 3] {
        let units = || text.encode_utf16();
        let little = units().flat_map(u16::to_le_bytes).collect();
        [text.into(), little, units().flat_map(u16::to_be_bytes).collect()]
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let clean = "# café 🚂\n[lid.a]\n";
        for mark in ["", "\u{feff}"] {
            for end in ["\n", "\r\n", "\r"] {
                for bytes in encodings(&format!("{mark}{}", clean.replace('\n', end))) {
                    assert_eq!(decode(&bytes).as_deref(), Ok(clean), "{bytes:?}");
                }
            }
        }
        assert_eq!(decode(b"").as_deref(), Ok(""));
    }

    #[test]
    fn other_bytes_are_refused_by_line() {
        let line = |bytes: &[u8]| decode(bytes).unwrap_err().line;
        assert_eq!(line(b"a\r\nb\r\n# caf\xe9\r\n"), 3);
        assert_eq!(line(b"a\0\n\0\x00\xd8b\0"), 2, "half a surrogate pair");
        assert_eq!(line(b"a\0\n\0b"), 2, "cut short");
        assert_eq!(line(b"\xff\xfe\0\0a\0\0\0"), 1, "UTF-32");
    }
}
