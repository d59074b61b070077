use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{Typed::*, *};

fn device(settings: &str) -> Device {
    let mut device = Device::new(Wire::Keys);
    device
        .change(characteristics::parse(&Vec::from_iter(settings.split_whitespace())).unwrap())
        .unwrap();
    device
}

fn hear(device: &mut Device, bytes: impl AsRef<[u8]>) -> Vec<Typed> {
    bytes.as_ref().iter().filter_map(|&byte| device.hear(byte)).collect()
}

fn paint(device: &mut Device, text: &str) -> (usize, String) {
    let used = device.screen.paint(text, &device.settings, device.settings.format_effectors());
    (used, String::from_utf8(std::mem::take(&mut device.screen.out)).unwrap())
}

fn line(text: &str) -> Typed {
    Line(text.into())
}

#[test]
fn telnet_is_negotiated_without_loops() {
    let mut device = Device::new(Wire::Telnet);
    device.screen.out.clear();
    hear(&mut device, b"\xff\xfd\x01\xff\xfd\x01\xff\xfb\x18\xff\xfb\x18\xff\xfd\x22\xff\xfc\x23\xff\xfa\x1f\0\xff\xff\0\x18\xff\xf0\xff\xfa\x18\0VT100\xff\xf0");
    assert_eq!(device.screen.out, b"\xff\xfa\x18\x01\xff\xf0\xff\xfc\x22");
    let settings = &device.settings;
    assert_eq!(
        (settings.echo(), settings.width(), settings.length(), settings.terminal_type()),
        (true, 255, 24, "vt100")
    );
    assert_eq!(
        hear(&mut device, b"ab\xff\xf7c\r\0lost\xff\xf4\xff\xf3\xff\xf5x\r\n"),
        [line("ac"), Break(1), Break(1), AbortOutput, line("x")]
    );
}

#[test]
fn lines_are_edited_by_the_character() {
    let mut device = device("");
    assert_eq!(hear(&mut device, "é字\x7f\x1b[1;5Ax\0\n"), [line("éx")]);
    assert_eq!(paint(&mut device, "").1, "é字\x08 \x08\x08 \x08x\r\n");
    assert_eq!(
        hear(&mut device, "a\x15b\x03\x14\x10q\r\n\n"),
        [Cancelled, Break(1), Break(2), Letter(b'q'), line("")]
    );
    assert_eq!(hear(&mut device, "x".repeat(LINE_BYTES + 1) + "\nok\n"), [Overlong, line("ok")]);

    let mut device = self::device("break_1=! control=% cancel=#");
    assert_eq!(
        hear(&mut device, "!\nno!\n%a\nlost#\n#1\n"),
        [Break(1), line("no!"), Letter(b'a'), Cancelled, line("#1")]
    );
    assert_eq!(hear(&mut self::device("full_ascii"), "a\x08\x15\n"), [line("a\x08\x15")]);
    assert_eq!(
        hear(&mut self::device("raw raw_delimiter=29"), "\x03\x1da\n"),
        [Raw(vec![3]), Changed, line("a")]
    );
}

#[test]
fn a_password_is_not_echoed() {
    let mut device = device("");
    device.hides = true;
    hear(&mut device, "secret\nshown\n@sgn ann  secret\x7f\n");
    assert_eq!(paint(&mut device, "").1, "\r\nshown\r\n@sgn ann \r\n");
}

#[test]
fn text_is_wrapped_paged_and_harmless() {
    let mut device = device("width=100");
    let (_, shown) = paint(&mut device, &"x".repeat(250));
    assert_eq!(Vec::from_iter(shown.lines().map(str::len)), [100, 100, 50]);
    assert_eq!(
        paint(&mut self::device(""), "\x1b[2J\ra\u{9b}\u{202e}\x07\n").1,
        "^[[2Ja\\u{9b}\\u{202e}^G\r\n"
    );

    let mut device = self::device("length=8 page_wait");
    assert_eq!(paint(&mut device, &"a\n".repeat(9)), (14, "a\r\n".repeat(7) + "[more]"));
    assert!(device.screen.is_held);
    assert!(hear(&mut device, "\n").is_empty() && !device.screen.is_held);
}

#[test]
fn format_effectors_move_the_cursor() {
    let (_, shown) =
        paint(&mut device("format_effectors"), " a\n0b\n-c\n+d\n,e\n.f\n/g\n*h\n1i\n?j\n");
    assert_eq!(shown, "\r\na\r\n\r\nb\r\n\r\n\r\nc\rdef\r\ng\r\x1b[Hh\x1b[H\x1b[2Ji\r\nj");
}

#[test]
fn one_bad_characteristic_changes_nothing() {
    let mut device = device("");
    for bad in [
        "width=19",
        "length=256",
        "cancel=a",
        "cancel=^B",
        "cancel==",
        "cancel=^C",
        "block_size=150",
    ] {
        assert!(
            device.change(characteristics::parse(&["page_wait=on", bad]).unwrap()).is_err(),
            "{bad}"
        );
    }
    assert!(!device.settings.page_wait());
    let spelled = characteristics::spell(&device.settings);
    assert_eq!(
        characteristics::parse(&Vec::from_iter(spelled.iter().map(String::as_str))),
        Ok(device.settings)
    );
}

#[test]
fn no_bytes_make_it_panic_or_grow() {
    let (mut random, mut device) = (StdRng::seed_from_u64(1), Device::new(Wire::Telnet));
    for _ in 0..200_000 {
        let byte =
            [random.random(), 255, random.random_range(240..=255), random.random_range(0..32)]
                [random.random_range(0..4)];
        device.hear(byte);
        assert!(
            device.line.len() <= LINE_BYTES && std::mem::take(&mut device.screen.out).len() < 64
        );
    }
}
