use serde_json::json;
use trunkline_proto::v1::{Class, Difference, Lid, Mode, Nad, Row, Tables, User, row::Kind};

use super::*;

const SAMPLE: &str = r#"[lid.gpu]
nodes = ["n2", "n3"]

[class.upper]
command = ["tr", "a-z", "A-Z"]
mode = "lines"
on = "gpu"
max = 0x10
idle_timeout = "1m"
env = { Lang = "C" }

[user.anonymous]
call = ["report-*"]

[nad.spare]
node = "n1"
address = "127.0.0.1:7600"
enabled = false
"#;

fn parse(text: &str) -> Vec<Kind> {
    TableFile::parse("t.toml", text.as_bytes()).unwrap().rows().collect()
}

fn strings<const N: usize>(items: [&str; N]) -> Vec<String> {
    items.map(String::from).into()
}

#[test]
fn a_file_gives_its_rows_in_order() {
    let class = Class {
        name: "upper".into(),
        command: strings(["tr", "a-z", "A-Z"]),
        mode: Mode::Lines.into(),
        on: "gpu".into(),
        max: Some(16),
        idle_timeout_ms: Some(60_000),
        env: [("Lang".into(), "C".into())].into(),
        ..Class::default()
    };
    let address = "127.0.0.1:7600".into();
    let expected = [
        Kind::Lid(Lid { name: "gpu".into(), nodes: strings(["n2", "n3"]), disabled: false }),
        Kind::Class(class),
        Kind::User(User {
            name: "anonymous".into(),
            call: strings(["report-*"]),
            ..User::default()
        }),
        Kind::Nad(Nad {
            name: "spare".into(),
            node: "n1".into(),
            address,
            disabled: true,
            ..Nad::default()
        }),
    ];
    assert_eq!(parse(SAMPLE), expected);
}

#[test]
fn letter_case_does_not_count_in_names() {
    let words = ["class", "upper", "gpu", "n2", "n1", "lines", "command", "report", "anonymous"];
    let shouted =
        words.iter().fold(SAMPLE.to_string(), |text, w| text.replace(w, &w.to_uppercase()));
    assert_eq!(parse(&shouted), parse(SAMPLE));
}

#[test]
fn a_flaw_is_named_with_line_key_and_cure() {
    for (text, line, key, cure) in [
        ("[class.a]\ncomand = []", 2, "class.a.comand", "did you mean \"command\"?"),
        ("[class.a]\nzzz = 1", 2, "class.a.zzz", "use one of command, mode"),
        ("\n[clas.a]", 2, "clas", "did you mean \"class\"?"),
        ("[class.a]\ncommand = \"tr a b\"", 2, "command", r#"command = ["tr", "a", "b"]"#),
        ("[class.a]\ncommand = \"a | b\"", 2, "command", r#"["sh", "-c", "a | b"]"#),
        ("[class.a]\ncommand = [\"sleep\", 1]", 2, "command", "each in quotes"),
        ("[lid.a]\nnodes = \"n1, n2\"", 2, "lid.a.nodes", r#"nodes = ["n1", "n2"]"#),
        ("[lid.a]\nnodes = [\"n 1\"]", 2, "lid.a.nodes", "use only the letters"),
        ("[class.a]\n\nidle_timeout = 60", 3, "idle_timeout", "\"60s\""),
        ("[class.a]\nidle_timeout = \"60\"", 2, "idle_timeout", "a number and a unit"),
        ("[nad.a]\naccess_code = 'FOFO'", 2, "access_code", "letter O"),
        ("[nad.a]\naccess_code = 1234", 2, "access_code", "in quotes"),
        ("[class.a]\nmax = -1", 2, "class.a.max", "whole number"),
        ("[class.a]\nmode = \"line\"", 2, "class.a.mode", "did you mean \"lines\"?"),
        ("[class.a]\nenabled = \"no\"", 2, "enabled", "true or false"),
        ("[class.a]\ndisabled = true", 2, "disabled", "enabled = false"),
        ("[class.a.env]\n\nPORT = 80", 3, "class.a.env.PORT", "in quotes"),
        ("[class.report.daily]", 1, "class.report.daily", "[class.\"report.daily\"]"),
        ("[class.a]\n[CLASS.A]", 2, "class.A", "line 1 has the same name"),
        ("[class.a]\nmax = 1\nMAX = 2", 3, "class.a.MAX", "line 2 has the same name"),
        ("[class.a]\n[class.a]", 2, "[class.a]", "keep only one"),
        ("[[class]]\nname = \"a\"", 1, "class", "[class.NAME]"),
        ("[class]\nmax = 1", 2, "class.max", "[class.NAME]"),
        ("max = 1", 1, "max", "in no row"),
        ("[class.\"a b\"]", 1, "class.\"a b\"", "use only the letters"),
        ("[class.a]\nmode = “exec”", 2, "mode", "straight quotes"),
        ("[class.a]\nmode = exec", 2, "mode", "write TOML"),
    ] {
        let error = TableFile::parse("t.toml", text.as_bytes()).err().expect(text).0;
        assert!(error.starts_with(&format!("t.toml, line {line}: ")), "{text:?}: {error}");
        assert!(error.contains(key) && error.contains(cure), "{text:?}: {error}");
    }
}

#[test]
fn a_refusal_by_the_cluster_points_at_its_line() {
    let file = TableFile::parse("t.toml", SAMPLE.as_bytes()).unwrap();
    let blame = |index, field| file.blame(index, field, "no").0;
    assert_eq!(blame(Some(1), Some("on")), "t.toml, line 7: class.upper.on: no");
    let idle = "t.toml, line 9: class.upper.idle_timeout: no";
    assert_eq!(blame(Some(1), Some("idle_timeout_ms")), idle);
    assert_eq!(blame(Some(3), Some("disabled")), "t.toml, line 18: nad.spare.enabled: no");
    assert_eq!(blame(Some(1), Some("min_idle")), "t.toml, line 4: class.upper: no");
    assert_eq!(file.blame(Some(0), None, "LID gpu: no").0, "t.toml, line 1: lid.gpu: no");
    assert_eq!(blame(Some(9), None), "t.toml: no");
}

#[test]
fn an_export_reads_back_without_what_nodes_register() {
    let awkward = "a \"b\" \\ 'c'\r\n\t\u{1b}\u{7f}\u{202e} é";
    let full = Class {
        name: "report.daily".into(),
        command: strings(["echo", awkward, ""]),
        mode: Mode::Exec.into(),
        on: "gpu".into(),
        max: Some(4),
        min_idle: 1,
        max_idle: Some(0),
        idle_timeout_ms: Some(1500),
        start_timeout_ms: Some(30_000),
        disabled: true,
        env: [("A.B".into(), awkward.into()), ("a".into(), String::new())].into(),
        dir: "/srv".into(),
        run_as: "Nobody".into(),
        call: strings(["a*"]),
        audited: true,
        max_attempts: Some(3),
        lease_ms: Some(1),
        retry_delay_ms: Some(7_200_000),
        id_window_ms: Some(86_400_000),
        max_age_ms: Some(61_000),
        max_bytes: Some(5000),
        audit_replies: true,
        level: Some(5),
        one_terminal: true,
        stations: strings(["desk*"]),
    };
    let nad = |name: &str, address: &str| Nad {
        name: name.into(),
        node: "n1".into(),
        address: address.into(),
        ..Nad::default()
    };
    let tuned = |name, address| Nad {
        trunks: strings(["red"]),
        priority: 2,
        access_code: 0xf0,
        relay: true,
        ..nad(name, address)
    };
    let tables = Tables {
        lids: vec![Lid { name: "gpu".into(), nodes: strings(["n1"]), disabled: true }],
        classes: vec![Class { name: "bare".into(), ..Class::default() }, full],
        users: vec![User {
            name: "anonymous".into(),
            call: strings(["*"]),
            serve: strings(["a"]),
            replay: strings(["b"]),
            observe: true,
            stations: strings(["desk*"]),
            range: Some(trunkline_proto::v1::LevelRange { low: 1, high: 9 }),
            files: true,
            jobs: true,
            queue_files: true,
            quota_bytes: Some(1 << 20),
            admin: true,
            disabled: true,
        }],
        stations: vec![trunkline_proto::v1::Station {
            name: "desk".into(),
            number: 3,
            address: "::1".into(),
            user: "ann".into(),
            exempt: true,
            range: Some(Default::default()),
            manager: true,
            application: "menu".into(),
            mandatory: true,
            plain: true,
            disabled: true,
            not_ready: true,
            divert: "other".into(),
        }],
        trancodes: vec![trunkline_proto::v1::Trancode {
            name: "ENQ".into(),
            class: "stock".into(),
            column: Some(3),
            level: Some(0),
            disabled: true,
        }],
        nads: vec![nad("n1-1", awkward), tuned("n1-2", "h:2"), tuned("spare", "h:3")],
        ..Tables::default()
    };
    let text = export(&tables);
    assert!(text.contains("\n[class.bare]\n\n") && text.contains("\n# [nad.n1-1]\n"), "{text}");
    let portable = Tables { nads: vec![tuned("n1-2", ""), tuned("spare", "h:3")], ..tables };
    assert_eq!(parse(&text), rows(&portable).collect::<Vec<_>>());
}

#[test]
fn differences_say_what_changed() {
    let row = |text: &str| parse(text).pop().map(|kind| Row { kind: Some(kind) });
    let between = |before, after| Difference { before: row(before), after: row(after) };
    let (old, new) = ("[class.a]\non = 'n1'", "[class.a]\non = 'n1'\nmax = 8\nenabled = false");
    assert_eq!(describe(&between("", old), false), "added class.a: on = \"n1\"");
    assert_eq!(describe(&between(old, ""), true), "would remove class.a");
    assert_eq!(
        describe(&between(old, new), false),
        "changed class.a: max 4 (default) -> 8, enabled true -> false"
    );
    let after = json!({"name": "g", "nodes": ["n1"], "enabled": true});
    assert_eq!(
        difference_json(&between("", "[lid.g]\nnodes = ['n1']")),
        json!({"table": "lid", "name": "g", "before": null, "after": after})
    );
}

proptest::proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_text_in_a_row_reads_back(
        name in "[a-z][a-z0-9._-]{0,5}",
        command in proptest::collection::vec("(?s).{0,6}", 1..3),
        env in proptest::collection::btree_map("(?s).{0,4}", "(?s).{0,4}", 0..3),
        idle_timeout_ms in proptest::option::of(0..1u64 << 40),
    ) {
        let row = Kind::Class(Class { name, command, env, idle_timeout_ms, ..Class::default() });
        let text = toml(&row);
        assert!(!text.replace('\n', "").contains(crate::output::is_active));
        assert_eq!(parse(&text), [row]);
    }

    #[test]
    fn a_damaged_file_is_read_or_refused_by_line(
        at: proptest::sample::Index,
        cut in 0..6usize,
        put in proptest::collection::vec(proptest::prop_oneof![32..127u8, 0..=255u8], 0..4),
    ) {
        let (mut bytes, at) = (SAMPLE.as_bytes().to_vec(), at.index(SAMPLE.len()));
        bytes.splice(at..SAMPLE.len().min(at + cut), put);
        if let Err(error) = TableFile::parse("t.toml", &bytes) {
            assert!(error.0.starts_with("t.toml, line "), "{error}");
        }
    }

    #[test]
    fn any_text_decodes_alike_in_every_encoding(text in "#[^\r\0]{0,20}") {
        let units = || text.encode_utf16();
        let little: Vec<u8> = [0xfeff].into_iter().chain(units()).flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = units().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.as_bytes(), &little, &big] {
            assert_eq!(decode(bytes).as_ref(), Ok(&text));
        }
    }

    #[test]
    fn a_settings_file_is_read_or_refused_by_line(text in "(name|join|Max_Body|\\[a\\])( ?= ?)?(\"a\"|\\[\"a\", 1\\]|1|true|\\{\\}|.{0,3})\n?") {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        std::io::Write::write_all(&mut file, text.as_bytes()).unwrap();
        if let Err(error) = SettingsFile::read(file.path(), &["name", "join", "max-body"]) {
            assert!(error.0.contains(", line "), "{error}");
        }
    }
}
