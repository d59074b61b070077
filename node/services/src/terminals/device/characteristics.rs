//! The settings of one terminal, and the rules for changing them.

use trunkline_proto::v1::Characteristics;

/// Writes all that must be said once for each setting.
macro_rules! settings {
    (flags: $($flag:ident),*; numbers: $($number:ident),*; keys: $($key:ident = $default:literal),*) => {
        pub(crate) fn defaults() -> Characteristics {
            Characteristics { terminal_type: Some(String::new()), $($flag: Some(false),)* $($number: Some(0),)* $($key: Some($default),)* }
        }

        /// The settings after a change, if they make sense.
        pub(crate) fn merged(old: &Characteristics, new: Characteristics) -> Result<Characteristics, String> {
            let all = Characteristics {
                terminal_type: new.terminal_type.or_else(|| old.terminal_type.clone()),
                $($flag: new.$flag.or(old.$flag),)* $($number: new.$number.or(old.$number),)* $($key: new.$key.or(old.$key),)*
            };
            check(&all, &[$(all.$key()),*]).map(|()| all)
        }

        /// Reads words such as `width=80`, `echo=off` and `cancel=^X`.
        pub(crate) fn parse(words: &[&str]) -> Result<Characteristics, String> {
            let mut change = Characteristics::default();
            for word in words {
                let (name, value) = word.split_once('=').unwrap_or((word, "on"));
                let wrong = || format!("{word:?} does not fit; see @TRM for the settings and their forms");
                match &*name.to_ascii_lowercase() {
                    "terminal_type" => change.terminal_type = Some(value.into()),
                    $(stringify!($flag) => change.$flag = Some(flag(value).ok_or_else(wrong)?),)*
                    $(stringify!($number) => change.$number = Some(value.parse().map_err(|_| wrong())?),)*
                    $(stringify!($key) => change.$key = Some(key(value).ok_or_else(wrong)?),)*
                    _ => return Err(wrong()),
                }
            }
            Ok(change)
        }

        pub(crate) fn spell(all: &Characteristics) -> Vec<String> {
            let key = |code: u32| if code < 32 { format!("^{}", char::from(code as u8 + 64)) } else { char::from(code as u8).into() };
            vec![
                format!("terminal_type={}", all.terminal_type()),
                $(format!("{}={}", stringify!($number), all.$number()),)*
                $(format!("{}={}", stringify!($flag), if all.$flag() { "on" } else { "off" }),)*
                $(format!("{}={}", stringify!($key), key(all.$key())),)*
            ]
        }
    };
}

settings!(
    flags: page_wait, echo, raw, full_ascii, lockout, format_effectors;
    numbers: width, length, raw_delimiter, block_size;
    keys: cancel = 0x15, backspace = 0x08, control = 0x10, abort_output = 0x0f, break_1 = 0x03, break_2 = 0x14
);

fn flag(text: &str) -> Option<bool> {
    match &*text.to_ascii_lowercase() {
        "on" | "y" | "yes" | "true" => Some(true),
        "off" | "n" | "no" | "false" => Some(false),
        _ => None,
    }
}

fn key(text: &str) -> Option<u32> {
    match *text.to_ascii_uppercase().as_bytes() {
        [b'^', letter @ b'@'..=b'_'] => Some((letter - 64).into()),
        [only] => Some(only.into()),
        _ => None,
    }
}

fn check(all: &Characteristics, keys: &[u32]) -> Result<(), String> {
    let is_special = |(index, &code): (usize, &u32)| {
        let is_plain = |key: u8| key.is_ascii_alphanumeric() || b" =\r\n".contains(&key);
        (3..127).contains(&code) && !is_plain(code as u8) && !keys[..index].contains(&code)
    };
    let name = all.terminal_type();
    let rules = [
        (matches!(all.width(), 0 | 20..=255), "a width is 0, or 20 to 255"),
        (matches!(all.length(), 0 | 8..=255), "a length is 0, or 8 to 255"),
        (all.block_size().is_multiple_of(100), "a block size is a multiple of 100"),
        (all.raw_delimiter() < 256, "a delimiter is a byte"),
        (
            name.len() <= 40 && name.bytes().all(|byte| byte.is_ascii_graphic()),
            "a terminal type is one short word",
        ),
        (
            keys.iter().enumerate().all(is_special),
            "special keys differ, and are punctuation or ^C to ^_",
        ),
    ];
    rules
        .iter()
        .find(|(holds, _)| !holds)
        .map_or(Ok(()), |(_, rule)| Err(format!("{rule}; nothing was changed")))
}
