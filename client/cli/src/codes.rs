//! Converts text between code sets and line ends, and refuses what cannot be represented.

use std::io::{self, BufRead, Write};

/// The Latin-1 character of each code of EBCDIC 037.
const EBCDIC: &[u8; 256] = b"\
    \x00\x01\x02\x03\x9c\x09\x86\x7f\x97\x8d\x8e\x0b\x0c\x0d\x0e\x0f\
    \x10\x11\x12\x13\x9d\x85\x08\x87\x18\x19\x92\x8f\x1c\x1d\x1e\x1f\
    \x80\x81\x82\x83\x84\x0a\x17\x1b\x88\x89\x8a\x8b\x8c\x05\x06\x07\
    \x90\x91\x16\x93\x94\x95\x96\x04\x98\x99\x9a\x9b\x14\x15\x9e\x1a\
    \x20\xa0\xe2\xe4\xe0\xe1\xe3\xe5\xe7\xf1\xa2\x2e\x3c\x28\x2b\x7c\
    \x26\xe9\xea\xeb\xe8\xed\xee\xef\xec\xdf\x21\x24\x2a\x29\x3b\xac\
    \x2d\x2f\xc2\xc4\xc0\xc1\xc3\xc5\xc7\xd1\xa6\x2c\x25\x5f\x3e\x3f\
    \xf8\xc9\xca\xcb\xc8\xcd\xce\xcf\xcc\x60\x3a\x23\x40\x27\x3d\x22\
    \xd8\x61\x62\x63\x64\x65\x66\x67\x68\x69\xab\xbb\xf0\xfd\xfe\xb1\
    \xb0\x6a\x6b\x6c\x6d\x6e\x6f\x70\x71\x72\xaa\xba\xe6\xb8\xc6\xa4\
    \xb5\x7e\x73\x74\x75\x76\x77\x78\x79\x7a\xa1\xbf\xd0\xdd\xde\xae\
    \x5e\xa3\xa5\xb7\xa9\xa7\xb6\xbc\xbd\xbe\x5b\x5d\xaf\xa8\xb4\xd7\
    \x7b\x41\x42\x43\x44\x45\x46\x47\x48\x49\xad\xf4\xf6\xf2\xf3\xf5\
    \x7d\x4a\x4b\x4c\x4d\x4e\x4f\x50\x51\x52\xb9\xfb\xfc\xf9\xfa\xff\
    \x5c\xf7\x53\x54\x55\x56\x57\x58\x59\x5a\xb2\xd4\xd6\xd2\xd3\xd5\
    \x30\x31\x32\x33\x34\x35\x36\x37\x38\x39\xb3\xdb\xdc\xd9\xda\x9f";

/// CDC's 64 characters, by their codes. Each takes a byte here, and two zeros end a line.
const DISPLAY: &[u8; 64] = b":ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789+-*/()$= ,.#[]%\"_!&'?<>@\\^;";

const MARK: char = '\u{feff}';
const NEXT_LINE: char = '\u{85}';

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Code {
    #[value(name = "utf-8", alias = "utf8")]
    Utf8,
    /// With a byte-order mark; little-endian if there is none
    #[value(name = "utf-16", alias = "utf16")]
    Utf16,
    #[value(name = "utf-16le", alias = "utf16le")]
    Utf16Le,
    #[value(name = "utf-16be", alias = "utf16be")]
    Utf16Be,
    #[value(name = "latin-1", aliases = ["latin1", "iso-8859-1"])]
    Latin1,
    /// Code page 037
    #[value(aliases = ["ebcdic-037", "cp037", "ibm037"])]
    Ebcdic,
    /// CDC display code, a character in each byte. It has no small letters
    #[value(alias = "display-code")]
    Display,
}

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum LineEnds {
    Keep,
    Lf,
    Crlf,
    Cr,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Conversion {
    pub(crate) from: Code,
    pub(crate) to: Code,
    pub(crate) line_ends: LineEnds,
}

impl Code {
    fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self)
            .map(|value| value.get_name().into())
            .unwrap_or_default()
    }
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

struct Decoder<R> {
    input: R,
    code: Code,
}

impl<R: BufRead> Decoder<R> {
    fn byte(&mut self) -> io::Result<Option<u8>> {
        let byte = self.input.fill_buf()?.first().copied();
        self.input.consume(usize::from(byte.is_some()));
        Ok(byte)
    }

    fn unit(&mut self, first: Option<u8>) -> io::Result<Option<u16>> {
        let join = if self.code == Code::Utf16Be { u16::from_be_bytes } else { u16::from_le_bytes };
        Ok(first.zip(self.byte()?).map(|pair| join(pair.into())))
    }

    /// The character that begins with this byte, if there is one.
    fn rest(&mut self, first: u8) -> io::Result<Option<char>> {
        Ok(match self.code {
            Code::Latin1 => Some(first.into()),
            Code::Ebcdic => Some(EBCDIC[usize::from(first)].into()),
            Code::Display if first == 0 && self.input.fill_buf()?.first() == Some(&0) => {
                self.byte()?.map(|_| '\n')
            }
            Code::Display => DISPLAY.get(usize::from(first)).map(|&c| c.into()),
            Code::Utf8 => {
                let (mut bytes, length) = ([first; 4], first.leading_ones().clamp(1, 4) as usize);
                for byte in &mut bytes[1..length] {
                    *byte = self.byte()?.unwrap_or(0);
                }
                str::from_utf8(&bytes[..length]).ok().and_then(|text| text.chars().next())
            }
            Code::Utf16 | Code::Utf16Le | Code::Utf16Be => match self.unit(Some(first))? {
                Some(0xfffe) if self.code == Code::Utf16 => {
                    self.code = Code::Utf16Be;
                    Some(MARK)
                }
                Some(high @ 0xd800..0xdc00) => {
                    let next = self.byte()?;
                    self.unit(next)?.and_then(|low| char::decode_utf16([high, low]).next()?.ok())
                }
                unit => unit.and_then(|unit| char::from_u32(unit.into())),
            },
        })
    }
}

/// `last` is the character before. False means that the code set has no place for it.
fn encode(code: Code, c: char, last: char, output: &mut impl Write) -> io::Result<bool> {
    let (latin, mut bytes) = (u8::try_from(c).ok(), [0; 4]);
    let index = |table: &[u8]| {
        latin.and_then(|c| table.iter().position(|&known| known == c)).map(|at| at as u8)
    };
    let byte = match code {
        Code::Utf8 => return output.write_all(c.encode_utf8(&mut bytes).as_bytes()).map(|()| true),
        Code::Utf16 | Code::Utf16Le | Code::Utf16Be => {
            let split = if code == Code::Utf16Be { u16::to_be_bytes } else { u16::to_le_bytes };
            return c
                .encode_utf16(&mut [0; 2])
                .iter()
                .try_for_each(|&unit| output.write_all(&split(unit)))
                .map(|()| true);
        }
        Code::Latin1 => latin,
        Code::Ebcdic => index(EBCDIC),
        // A colon is a zero too, so these would read as a line's end.
        Code::Display if last == ':' && matches!(c, ':' | '\n') => None,
        Code::Display if c == '\n' => return output.write_all(&[0, 0]).map(|()| true),
        Code::Display => index(DISPLAY),
    };
    byte.map_or(Ok(false), |byte| output.write_all(&[byte]).map(|()| true))
}

impl Conversion {
    /// It blocks. Text that does not fit is `InvalidData`, with its line and column.
    pub(crate) fn run(self, input: impl BufRead, mut output: impl Write) -> io::Result<()> {
        let ending = match self.line_ends {
            _ if self.to == Code::Display => Some("\n"),
            LineEnds::Keep => None,
            LineEnds::Lf => Some("\n"),
            LineEnds::Crlf => Some("\r\n"),
            LineEnds::Cr => Some("\r"),
        };
        if self.to == Code::Utf16 {
            encode(self.to, MARK, ' ', &mut output)?;
        }
        let (mut decoder, mut last, (mut line, mut column)) =
            (Decoder { input, code: self.from }, None, (1, 0));
        while let Some(first) = decoder.byte()? {
            column += 1;
            let place = move || format!("line {line}, column {column}");
            let unreadable = || {
                invalid(format!(
                    "{} is not {}; name its code set with --from",
                    place(),
                    self.from.name()
                ))
            };
            let c = decoder.rest(first)?.ok_or_else(unreadable)?;
            // Only the first character can say which way round the bytes are.
            decoder.code = if decoder.code == Code::Utf16 { Code::Utf16Le } else { decoder.code };
            let (before, mut bytes) = (last.replace(c), [0; 4]);
            let is_end = matches!(c, '\r' | '\n') || c == NEXT_LINE && self.from == Code::Ebcdic;
            let is_tail = c == '\n' && before == Some('\r');
            let text = match ending {
                _ if c == MARK && before.is_none() => "",
                Some(_) if is_tail => "",
                Some(ending) if is_end => ending,
                _ => c.encode_utf8(&mut bytes),
            };
            for c in text.chars() {
                if !encode(self.to, c, before.unwrap_or(' '), &mut output)? {
                    let cure = "change the text, or choose another code set";
                    return Err(invalid(format!(
                        "{}: {} cannot have {c:?} there; {cure}",
                        place(),
                        self.to.name()
                    )));
                }
            }
            if is_end || text.is_empty() {
                (line, column) = (line + usize::from(is_end && !is_tail), 0);
            }
        }
        output.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::{Code::*, *};

    fn convert(from: Code, to: Code, line_ends: LineEnds, input: &[u8]) -> Result<Vec<u8>, String> {
        let mut output = Vec::new();
        Conversion { from, to, line_ends }
            .run(input, &mut output)
            .map_err(|error| error.to_string())?;
        Ok(output)
    }

    #[test]
    fn each_code_set_has_its_known_bytes() {
        for (code, text, bytes) in [
            (Ebcdic, "Aa1 [é]\n", &b"\xc1\x81\xf1\x40\xba\x51\xbb\x25"[..]),
            (Latin1, "é\n", b"\xe9\n"),
            (Utf16, "é🚂", b"\xff\xfe\xe9\0\x3d\xd8\x82\xde"),
            (Utf16Be, "é", b"\0\xe9"),
            (Display, "AZ 09;\n:B\n", &[1, 0o32, 0o55, 0o33, 0o44, 0o77, 0, 0, 0, 2, 0, 0]),
        ] {
            assert_eq!(convert(Utf8, code, LineEnds::Keep, text.as_bytes()).unwrap(), bytes);
            assert_eq!(convert(code, Utf8, LineEnds::Keep, bytes).unwrap(), text.as_bytes());
        }
        assert_eq!(convert(Utf16, Utf8, LineEnds::Keep, b"\xfe\xff\0a").unwrap(), b"a");
        assert_eq!(
            convert(Utf8, Utf8, LineEnds::Crlf, b"\xef\xbb\xbfa\rb\r\nc\n").unwrap(),
            b"a\r\nb\r\nc\r\n"
        );
        assert_eq!(convert(Ebcdic, Utf8, LineEnds::Lf, b"\xc1\x15").unwrap(), b"A\n");
    }

    #[test]
    fn what_does_not_fit_is_refused_by_line_and_column() {
        for (from, to, input, place) in [
            (Utf8, Latin1, "a\r\nb€".as_bytes(), "line 2, column 2: latin-1 cannot have '€'"),
            (Utf8, Display, b"Ab", "column 2"),
            (Utf8, Display, b"A::", "column 3"),
            (Utf8, Display, b"A:\n", "column 3"),
            (Utf8, Utf8, b"\n\xe9t", "line 2, column 1 is not utf-8"),
            (Utf16, Utf8, b"a\0b", "column 2"),
            (Utf16, Utf8, b"\0\xd8a\0", "column 1"),
            (Display, Utf8, b"\x40", "column 1"),
        ] {
            let error = convert(from, to, LineEnds::Keep, input).unwrap_err();
            assert!(error.contains(place), "{error}");
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn text_that_is_accepted_comes_back_the_same(text in "[A-C:\n]{0,8}[a-cé€🚂]{0,2}", noise: Vec<u8>) {
            for code in <Code as clap::ValueEnum>::value_variants() {
                _ = convert(*code, Utf8, LineEnds::Lf, &noise);
                if let Ok(bytes) = convert(Utf8, *code, LineEnds::Keep, text.as_bytes()) {
                    assert_eq!(convert(*code, Utf8, LineEnds::Keep, &bytes).unwrap(), text.as_bytes());
                }
            }
        }
    }
}
