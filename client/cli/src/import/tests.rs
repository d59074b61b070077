use super::*;
use crate::tables::toml;

/// The TOML on one line. A file may be given as `host:text`.
fn import(files: &[&str]) -> Result<String, String> {
    let files = (1..).zip(files).map(|(number, file)| {
        let (host, text) = file.split_once(':').map_or((None, *file), |(h, t)| (Some(h.into()), t));
        File::parse(format!("f{number}"), host, text.as_bytes())
    });
    let rows = files.collect::<Result<Vec<_>, _>>().and_then(|files| rows(&files));
    let text: String = rows.map_err(|usage| usage.0)?.0.iter().map(toml).collect();
    Ok(text.replace(" = ", "=").replace('"', "").split_whitespace().collect::<Vec<_>>().join(" "))
}

#[test]
fn each_format_is_read_however_it_was_typed() {
    let lists = "[pid.pa1] [pid.pb1] [lid.lab] nodes=[pa1, pb1] [lid.lac] nodes=[pa1]";
    let nads = "[pid.pa1] [pid.pb1] [nad.pa1-1] node=pa1 trunks=[pa1-pb1] \
                [nad.pb1-1] node=pb1 trunks=[pa1-pb1] access_code=F0F0 \
                [nad.pb1-2] node=pb1 trunks=[pa1-pb1] access_code=0012 enabled=false";
    for (host, text, expected) in [
        ("", "PA1,PA1,LAB,,,.\nPA1,PA1,,LAC.\nPB1,PB1,LAB.\n", lists),
        (
            "",
            "Site list, v2\n* two hosts\nNPID,PID=PA1,MFTYPE=NOS2.\nNLID,LID=PA1.\nNLID,LID=LAB.\n\
             NLID,LID=LAC,AT=STOREF.\nNPID,MFTYPE=NOS2,PID=PB1.\nNLID,LID=LAB.\n",
            lists,
        ),
        ("pa1:", "PB1,40,A,10,4,0,F0F0,.\nPB1,40,1B,10,4,0,12,X.\n", nads),
        ("pa1:", "PB1 CONF 40,A,10,4,0,F0F0\nPB1\tCONF\t40,1B,10,4,0,12,OFF\n", nads),
        (
            "pa1:",
            "LID=LAB,H.\nLID=PB1,L.\nLID=OLD,D.\n",
            "[pid.pa1] [pid.pb1] [lid.lab] nodes=[pa1] [lid.old] enabled=false",
        ),
    ] {
        let untidy = text.to_lowercase().replace(".\n", "\n").replace('\n', " \t\r\n\r\n");
        for text in [text.into(), format!("\u{feff}{untidy}"), text.replace(',', " , ")] {
            assert_eq!(import(&[&format!("{host}{text}")]).as_deref(), Ok(expected), "{text:?}");
        }
    }
}

#[test]
fn files_complete_each_other() {
    let merged =
        import(&["LID=LAB,D.\nLID=LAC,L.\nLID=PA1,H.\nLID=NEW,H.", "PA1,PA1,LAB.\nPB1,PB1,LAC."]);
    let lids = "[lid.lab] nodes=[pa1] enabled=false [lid.lac] nodes=[pb1] [lid.new] nodes=[pa1]";
    assert_eq!(merged, Ok(format!("[pid.pa1] [pid.pb1] {lids}")));
    let alone = import(&["B CONF 1,7,1,1,0,0"]);
    assert_eq!(alone.as_deref(), Ok("[pid.b] [nad.b-1] node=b"));
}

#[test]
fn the_trunks_give_exactly_the_paths_that_are_on() {
    let a =
        "B CONF 40,6,1,1,0,0\nB CONF 40,7,1,1,0,0,OFF\nB CONF 41,6,1,1,0,0\nB CONF 41,7,1,1,0,0";
    let b = "A CONF 50,1,1,1,0,0\nA CONF 51,2,1,1,0,0";
    let nads = "[nad.a-1] node=a trunks=[a-1-b] [nad.a-2] node=a trunks=[a-2-b] \
                [nad.b-1] node=b trunks=[a-1-b, a-2-b] [nad.b-2] node=b trunks=[a-2-b]";
    assert_eq!(import(&[a, b]), Ok(format!("[pid.a] [pid.b] {nads}")));
}

#[test]
fn what_is_ambiguous_is_refused_by_line_and_cause() {
    let path = "B CONF 40,7,10,10,0,1234";
    for (files, line, cause) in [
        (&["\nB CONF 40,7,10,10,0,FOFO"][..], 2, "letter O"),
        (&["B CONF 48,7,10,10,0,1234"], 1, "EQ is \"48\", which is not octal"),
        (&["B CONF 40,G,10,10,0,1234"], 1, "not hexadecimal"),
        (&["B CONF 40,7,20,10,0,1234"], 1, "no mask of four trunks"),
        (&["B,40,7,10,10,0,12345."], 1, "four hexadecimal digits"),
        (&["B,40,7,10,10,1234."], 1, "5 fields"),
        (&["B,40,7,1,1,0,1234.\nB,41,7,1,1,0,4321."], 2, "1234 on line 1 of f1"),
        (&["b:B CONF 40,7,10,10,0,1234"], 1, "to itself"),
        (&[path, path], 1, "which host"),
        (&["A,1,1,1,1,0,0\nA,2,1,1,1,0,0", path], 1, "2 NADs by this table and 1"),
        (&["L,1,1,1,1,0,0", "A,A,L\nB,B,L"], 1, "several hosts"),
        (&["A,A.\nA,B,C."], 2, "its PID twice"),
        (&["A,A,B.\nB,B."], 1, "another host's PID"),
        (&["A,A. B,B."], 1, "after a period"),
        (&["A,A,L B."], 1, "not a valid name"),
        (&["title\nNLID,LID=A."], 2, "no PID"),
        (&["NPID,PID=A,ENABLED=NO.\nNLID,LID=B."], 1, "ENABLED=NO"),
        (&["NPDI,PID=A.\nNPID,PID=B."], 1, "none of RHF's"),
        (&["LID=A,X."], 1, "H (host)"),
        (&["LID=A,H.\nLID=B,H."], 2, "--host"),
        (&["LID=A,H.\nLID=A,D."], 2, "cannot be disabled"),
        (&["A,A.\nhello there"], 2, "none of RHF's"),
    ] {
        let error = import(files).unwrap_err();
        let placed = error.starts_with(&format!("f1, line {line}: "));
        assert!(placed && error.contains(cause) && error.contains("; "), "{files:?}: {error}");
    }
    assert!(import(&["* nothing\n"]).unwrap_err().contains("no entries"));
}

proptest::proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_lines_give_a_valid_table_file_or_a_refusal(
        lines in proptest::collection::vec(
            "(PA1|PB1|NPID|NLID|LID=LAB)([, ](PA1|PB1|CONF|PID=PA1|LID=LAB|H|OFF|é|[0-9A-FO]{0,12})){0,8}\\.?",
            0..4,
        ),
    ) {
        let file = File::parse("f".into(), Some("pa1".into()), lines.join("\n").as_bytes());
        match file.and_then(|file| rows(&[file])) {
            Ok((rows, _)) => {
                let text: String = rows.iter().map(toml).collect();
                let again = crate::tables::TableFile::parse("t", text.as_bytes()).unwrap();
                assert_eq!(again.rows().count(), rows.len());
            }
            Err(refusal) => assert!(refusal.0.contains("; "), "no cure in {refusal}"),
        }
    }
}
