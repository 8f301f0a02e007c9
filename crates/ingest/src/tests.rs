//! Every reader, from bytes to records, with no broker.

use std::io::{self, Cursor, Read, Write};
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Parser;
use encoding_rs::{Encoding, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};
use lowwater_command::Result;
use lowwater_record::partition_for_key;
use serde_json::{Value, json};

use super::batch;
use super::format::{Options, Reader};
use super::input::Input;
use super::placement::{Counts, Placer, Policy};
use super::stop::Stored;

#[derive(Parser)]
struct Command {
    file: String,
    #[command(flatten)]
    options: Options,
}

/// A broker on which the target has three partitions, and the topic `ofN` has N.
struct Topics;

impl Counts for Topics {
    fn of_target(&self) -> Result<u32> {
        Ok(3)
    }

    fn of_source(&self, topic: &str) -> Result<Option<u32>> {
        Ok(topic.strip_prefix("of").map(|count| count.parse().unwrap()))
    }
}

/// A line for each record as it is sent, and then the error if there is one.
fn read_from(words: &str, input: Input) -> String {
    let Command { file, options } =
        Command::parse_from(["produce"].into_iter().chain(words.split(' ')));
    let reader = Reader::new(options, Some(Path::new(&file))).unwrap();
    let (skipped, (mut sink, queue)) = (reader.skipped(), batch::queue(reader.wire()));
    let placer = Placer::new(Policy::ByCounts, Box::new(Topics));
    let reader = std::thread::spawn(move || reader.read(input, placer, &mut sink));
    let sent: Vec<u8> = queue.flat_map(|batch| batch.body(0..batch.len()).to_vec()).collect();
    let sent = String::from_utf8(sent).unwrap();
    let stored = Stored { records: sent.lines().count() as u64, ..Stored::default() };
    match reader.join().unwrap() {
        Ok(()) => sent,
        Err(stop) => format!("{sent}{}", stop.explain(stored, skipped)),
    }
}

fn read(words: &str, input: impl AsRef<[u8]>) -> String {
    read_from(words, Box::new(Cursor::new(input.as_ref().to_vec())))
}

#[track_caller]
fn check(words: &str, input: impl AsRef<[u8]>, parts: &[&str]) {
    let outcome = read(words, input);
    assert!(parts.iter().all(|part| outcome.contains(part)), "{outcome}");
}

/// Gives a byte at a time, as a slow pipe may.
struct Trickle(Cursor<Vec<u8>>);

impl Read for Trickle {
    fn read(&mut self, space: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(1).read(space)
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A frame, after a skippable one that holds its length.
fn pzstd(bytes: &[u8]) -> Vec<u8> {
    let frame = zstd::encode_all(bytes, 1).unwrap();
    [[0x184d_2a50, 4, frame.len() as u32].map(u32::to_le_bytes).concat(), frame].concat()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

fn encoded(text: &str, encoding: &'static Encoding) -> Vec<u8> {
    encoding.encode(text).0.into_owned()
}

const TABLE: &str = "id,name,note\n007,Zoë Müller,\n8,\"Smith, \"\"Al\"\"\",\"a\ncafé\"\n";
const ROWS: &str = r#"{"id":"007","name":"Zoë Müller","note":""}
{"id":"8","name":"Smith, \"Al\"","note":"a\ncafé"}
"#;

#[test]
fn a_file_gives_the_same_records_however_it_was_saved_and_however_it_arrives() {
    let pretty = "[\n  {\n    \"a b\": [1.50, \"é \\\" ]\"]\n  },\n  null, \"ü\",-1\n]\n";
    for (name, clean, records) in [
        ("a.csv", TABLE, ROWS),
        ("a.jsonl", ROWS, ROWS),
        ("a.json", ROWS, ROWS),
        ("a.json", pretty, "{\"a b\":[1.50,\"é \\\" ]\"]}\nnull\n\"ü\"\n-1\n"),
        ("a.txt", "Müller\n\n café\n", "{\"value_text\":\"Müller\"}\n{\"value_text\":\" café\"}\n"),
    ] {
        let (marked, windows) = (format!("\u{feff}{clean}"), clean.replace('\n', "\r\n"));
        let (front, back) = clean.as_bytes().split_at(5);
        let forms = [
            clean.into(),
            clean.trim_end().into(),
            marked.clone().into(),
            windows.clone().into(),
            clean.replace('\n', "\r").into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            [gzip(front), gzip(back)].concat(),
            gzip(&utf16(&marked, u16::to_le_bytes)),
            zstd::encode_all(clean.as_bytes(), 1).unwrap(),
            [pzstd(front), pzstd(back)].concat(),
        ];
        for (index, form) in forms.into_iter().enumerate() {
            assert_eq!(read(name, &form), records, "{name} {index}");
            let slowly = Box::new(Trickle(Cursor::new(form)));
            assert_eq!(read_from(name, slowly), records, "{name} {index}, slowly");
        }
        for (encoding, form) in [
            ("utf-16le", utf16(&windows, u16::to_le_bytes)),
            ("utf-16be", utf16(clean, u16::to_be_bytes)),
            ("windows-1252", encoded(&windows, WINDOWS_1252)),
            ("windows-1252", marked.into()),
        ] {
            assert_eq!(read(&format!("{name}.GZ --encoding {encoding}"), form), records, "{name}");
        }
    }
}

#[test]
fn no_code_page_is_guessed() {
    for (text, encoding) in [
        ("Съешь ещё этих мягких французских булок", WINDOWS_1251),
        ("Zażółć gęślą jaźń, proszę księdza z Łodzi", WINDOWS_1250),
        ("これは日本語のテキストです", SHIFT_JIS),
        ("Zoë Müller, café", WINDOWS_1252),
    ] {
        let line = format!("\"{text}\"\n");
        let input = encoded(&line, encoding);
        assert_eq!(read(&format!("a.jsonl --encoding {}", encoding.name()), &input), line);
        let mixed = [b"\"plain\"\n", &input[..], "\"Zoë\"\n".as_bytes()].concat();
        for name in ["a.jsonl", "a.json", "a.csv"] {
            check(name, &mixed, &["line 2: ", "is not UTF-8", "--encoding"]);
        }
        let bytes = BASE64_STANDARD.encode(input.trim_ascii_end());
        check("a.log", &mixed, &[&format!("{{\"value_base64\":\"{bytes}\"}}"), "Zoë"]);
    }
    for name in ["a.jsonl", "a.json", "a.csv"] {
        check(name, utf16("1\n2\n", u16::to_le_bytes), &["--encoding", "Stored 0"]);
    }
}

#[test]
fn no_byte_is_replaced() {
    check("a.txt", b"\xff\xfea\0\n\0\0\xd8\n\0", &["line 2: this is not valid UTF-16LE"]);
    check("a.txt", b"\xff\xfea\0\n\0b", &["line 2: this is not valid UTF-16LE"]);
    check("a.txt --encoding sjis", b"a\n\x82\n", &["line 2: this is not valid Shift_JIS"]);
    assert_eq!(read("a.jsonl", "\"\u{fffd}\"\n"), "\"\u{fffd}\"\n");
}

#[test]
fn a_file_that_is_not_text_is_not_stored_as_lines() {
    let tar = [&[b'a'; 257][..], b"ustar\0"].concat();
    for (input, kind) in [
        (&b"\xff\xfe\0\0a\0\0\0"[..], "UTF-32"),
        (b"\x04\x22\x4d\x18....", "LZ4"),
        (b"PAR1\x15....", "Parquet"),
        (b"h\0i\0\n\0", "UTF-16"),
        (b"\x89PNG\r\n\x1a\n", "an image"),
        (&gzip(&tar), "tar"),
        (&gzip(&gzip(b"a\n")), "twice"),
    ] {
        check("a", input, &[kind, "Stored 0"]);
    }
    check("a --encoding binary", b"PAR1\x15", &["value_text"]);
}

#[test]
fn a_table_is_found_however_it_is_laid_out() {
    for table in [
        "id;price\n1;2,5\n3;\n",
        "id; price\n1; 2,5\n3; \n",
        "sep=;\nid;price\n1;2,5\n3;\n",
        "id\tprice\t\n1\t2,5\t\n3\t\n",
        "id|price\n1|2,5||\n3|",
        "\n\n id , price\n\n1,\"2,5\"\n,\n  \n3,\n\x1a",
        "Prices\nid;price\n1;2,5\n3;\n",
        "Prices, in euros, net\n\nid,price\n1,\"2,5\"\n3,\n",
        "Prices,\nMarch,\n,\nid,price\n1,\"2,5\"\n3,\n",
        ",Prices,\n,,\n,id,price\n,1,\"2,5\"\n,3,\n",
    ] {
        let rows = "{\"id\":\"1\",\"price\":\"2,5\"}\n{\"id\":\"3\",\"price\":\"\"}\n";
        assert_eq!(read("a.csv", table), rows, "{table}");
    }
    assert_eq!(
        read("a.csv", "id\n1\n\"\"\na;b\n"),
        "{\"id\":\"1\"}\n{\"id\":\"\"}\n{\"id\":\"a;b\"}\n"
    );
    assert_eq!(read("a.csv", ",a\n0,5\" x\n"), "{\"column_1\":\"0\",\"a\":\"5\\\" x\"}\n");
    assert_eq!(read("a.tsv", "a\tb\n\"Hi\" I\t2\n"), "{\"a\":\"\\\"Hi\\\" I\",\"b\":\"2\"}\n");
    assert_eq!(read("a --columns x,y", "1;2\n"), "{\"x\":\"1\",\"y\":\"2\"}\n");
    let clean = "id,name,total\n1,a,2\n2,b,3\n";
    assert_eq!(read("a.csv", format!("Report, December\n{clean}")), read("a.csv", clean));
    assert_eq!(
        read("a.csv --key ID", format!("Report, as of, December\n\n{clean}")),
        read("a.csv --key ID", clean)
    );
    assert_eq!(read("a.csv", "id,price\n") + &read("a.csv", ""), "");
}

#[test]
fn a_doubtful_table_names_the_option_that_settles_it() {
    check("a.csv", "Report, December\n\nid,name\n1,a\n", &["line 1 or", "line 3", "--header-line"]);
    check("a.csv", "Report;December;\nid;name;town\n1;a;b\n", &["line 1 or", "line 2"]);
    check("a --key id", "[{\"id\":1}]\n", &["--format json"]);
    check("a.csv", "a,b;c\n1,2;3\n", &["',' or by ';'", "--delimiter"]);
    assert_eq!(read("a.csv --delimiter ;", "a,b;c\n1,2;3\n"), "{\"a,b\":\"1,2\",\"c\":\"3\"}\n");
    check("a.csv", "price\n1,5\n2,5\n", &["line 1 or", "line 2", "--header-line"]);
    check("a.csv", "Names\n\nname\nann\n", &["line 1 or", "line 3", "--header-line"]);
    assert_eq!(read("a.csv --header-line 3", "Names\n\nname\nann\n"), "{\"name\":\"ann\"}\n");
    check("a.csv", "a,b\n1,2,3\n4,5,6\n", &["line 2: the row has 3 cells", "Stored 0"]);
    check("a.csv", "Item,,Stock\nid,name,qty\n1,a,2\n", &["line 1 or", "line 2", "Stored 0"]);
    check("a.csv", "name;size (w,h,d)\na;1,2,3\n", &["--delimiter", "Stored 0"]);
    check("a.csv", "name\nSmith, Al\nDoe, Jo\nRoe, Ed\n", &["line 1 or", "line 2", "Stored 0"]);
    check("a.csv", "name,\nAl,new\nJo,old\n", &["line 1 or", "line 2", "Stored 0"]);
    check("a.csv --header-line 9", "a\n", &["ends before --header-line"]);
    check("a.csv", "PK\x03\x04....", &["spreadsheet"]);
}

#[test]
fn a_first_row_that_looks_like_data_is_not_taken_for_names() {
    for table in [
        "1,Ann,12.5\n2,Bob,7\n3,Cy,9\n",
        "1,Ann,12.5\n",
        "NA;1,5\n3;2\n",
        "5\n6\n",
        "Ann,2026-01-31T09:00:00Z\nBob,2026-02-01T10:30:00Z\n",
        "A-001\tAnn\nA-002\tBob\n",
        "Ann,ann@a.example\nBob,bob@b.example\n",
        "Ann,Paris\nBob,Paris\nCy,Rome\nDi,Paris\n",
        "Ann,1950,2010\nBob,1940,2020\n",
        "1,31-Jan-2024,19.99\n2,01-Feb-2024,5.00\n3,02-Feb-2024,7.25\n",
        "1,2024-01-05,11:30 AM\n2,2024-01-06,1:15 PM\n3,2024-01-07,2:45 PM\n",
        "1,unknown\n2,5\n3,6\n",
        "1,5.1,3.5,v1.2\n2,4.9,3.0,v1.2.1\n",
        "Jan 5 2024,rent\nFeb 6 2024,food\n",
        "2019,Ann\n17,Bob\n",
    ] {
        check("a.csv", table, &["looks like data", "--columns", "--header-line 1", "Stored 0"]);
        let records = read("a.csv --header-line 1", table);
        assert_eq!(records.lines().count(), table.lines().count() - 1, "{records}");
    }
    assert_eq!(
        read("a.csv --columns n,p,q", "a;1,5;x\n"),
        "{\"n\":\"a\",\"p\":\"1,5\",\"q\":\"x\"}\n"
    );
    for table in [
        "name,town\nAnn,Paris\n",
        "id,2019\n1,5\n",
        "country,2019,2020\nPeru,5,6\n",
        "state,2020-01-01\nOhio,5\n",
        "q1,q2\nyes,no\n",
    ] {
        assert!(read("a.csv", table).starts_with('{'), "{table}");
    }
}

#[test]
fn spaces_around_a_quoted_cell_are_no_part_of_it() {
    for (table, row) in [
        ("\"id\", \"qty\"\n\"a\", 3\n", json!({ "id": "a", "qty": "3" })),
        ("a, b\n1, \" x,\ny\"\n", json!({ "a": "1", "b": " x,\ny" })),
        ("a,b,  \"c\" \n\"1\" , 2,3\n", json!({ "a": "1", "b": " 2", "c": "3" })),
        ("a,b\n1, \"Hi\" I said\n", json!({ "a": "1", "b": " \"Hi\" I said" })),
    ] {
        assert_eq!(read("a.csv", table), format!("{row}\n"));
    }
}

#[test]
fn a_quote_between_tabs_is_text_unless_it_encloses_a_cell() {
    let titles = |words, rows: &str| -> Vec<Value> {
        let records = read(words, format!("id\ttitle\n{rows}"));
        let title = |line| serde_json::from_str::<Value>(line).expect(&records)["title"].clone();
        records.lines().map(title).collect()
    };
    assert_eq!(titles("a.tsv", "1\t\"Blue\n2\tRed\n"), ["\"Blue", "Red"]);
    assert_eq!(titles("a.tsv", "1\t\"Blue\n2\t\"Red\"\n3\t\"\n"), ["\"Blue", "Red", "\""]);
    assert_eq!(titles("a.tsv", "\"1\t12\"\n"), ["12\""]);
    assert_eq!(titles("a.tsv", "1\t\"Blue\nsky\"\n"), ["Blue\nsky"]);
    assert_eq!(titles("a.tsv", &format!("1\t\"Blue\n{}", "2\tRed\n".repeat(99))).len(), 100);

    let doubtful = "0\tx\n1\t\"Blue\n2\t12\"\n";
    check("a.tsv", format!("id\ttitle\n{doubtful}"), &["line 3: ", "--quotes", "Stored 0"]);
    assert_eq!(titles("a.tsv --quotes text", doubtful), ["x", "\"Blue", "12\""]);
    assert_eq!(titles("a.tsv --quotes enclose", doubtful), ["x", "Blue\n2\t12"]);
    assert_eq!(read("a.csv --quotes text", "a,b\n1,\"x\n"), "{\"a\":\"1\",\"b\":\"\\\"x\"}\n");
}

#[test]
fn a_repeated_name_is_numbered_and_no_cell_is_lost() {
    assert_eq!(
        read("a.csv", "id,why,why\n1,a,b\n"),
        "{\"id\":\"1\",\"why\":\"a\",\"why_2\":\"b\"}\n"
    );
    let row = r#"{"a":"1","a_3":"2","a_2":"3","column_4_2":"4","column_4":"5","a_4":"6"}"#;
    assert_eq!(read("a.csv", "a,a,a_2,,column_4,a\n1,2,3,4,5,6\n"), format!("{row}\n"));
}

/// Records as `consume --json` prints them, from a topic whose keys lie where `place` says.
fn printed(topic: &str, place: impl Fn(&[u8]) -> u32) -> String {
    let mut placed =
        Vec::from_iter((0..30).map(|it| format!("k{it}")).map(|it| (place(it.as_bytes()), it)));
    placed.sort();
    let record = |(partition, key)| json!({ "topic": topic, "partition": partition, "key": key, "value": 1 });
    placed.into_iter().map(|it| format!("{}\n", record(it))).collect()
}

#[test]
fn a_copy_keeps_its_partitions_only_if_it_has_as_many_as_its_source() {
    let by_digit = |count| move |key: &[u8]| u32::from(key[key.len() - 1]) % count;
    for (topic, count) in [("of1", 1), ("of2", 2), ("of3", 3), ("of4", 4)] {
        for topic in [topic, "elsewhere"] {
            let by_murmur = printed(topic, |key| partition_for_key(key, count));
            for input in [by_murmur, printed(topic, by_digit(count))] {
                let sent = read("a --records", &input);
                if count == 3 {
                    assert_eq!(sent, input);
                } else if sent.contains("Stored") {
                    // It may as well have three partitions, one of them empty.
                    assert_eq!((topic, &input), ("elsewhere", &printed(topic, by_digit(2))));
                    assert!(sent.contains("--keep-partitions") && sent.contains("--repartition"));
                } else {
                    assert_eq!(sent.lines().count(), 30);
                    for record in sent.lines().map(|it| serde_json::from_str::<Value>(it).unwrap())
                    {
                        let home = partition_for_key(record["key"].as_str().unwrap().as_bytes(), 3);
                        assert!(record.get("partition").is_none_or(|it| *it == home), "{record}");
                    }
                }
            }
        }
    }
    let keyless = r#"{"topic":"of9","partition":7,"value":1}"#;
    assert_eq!(read("a --records", keyless), "{\"partition\":1,\"topic\":\"of9\",\"value\":1}\n");
}

#[test]
fn a_copy_goes_on_from_the_first_record_that_was_held_back() {
    let stray = json!({ "topic": "x", "partition": (partition_for_key(b"k", 3) + 1) % 3, "key": "k", "value": 1 });
    let input = format!("{{\"value\":0}}\n{stray}\noops\n");
    check("a --records", input, &["line 3: not JSON", "Stored 1 record ", "--from-line 2"]);
}

#[test]
fn a_key_is_found_in_any_letter_case_unless_that_is_ambiguous() {
    assert_eq!(read("a.csv --key é", "É\n007\n"), "{\"value\":{\"É\":\"007\"},\"key\":\"007\"}\n");
    check("a.jsonl --key a.id", r#"{"A":{"ID":1.0}}"#, &[r#""key":"1.0""#]);
    check("a.csv --key ID", "id,ID\n1,2\n", &[r#""key":"2""#]);
    check("a.csv --key Id", "id,ID\n1,2\n", &[r#"may mean "id" or "ID""#]);
    check("a.csv --key x", "id,ID\n1,2\n", &[r#"columns: "id", "ID""#]);
    let deep = format!("{{\"id\":1,\"a\":{}{}}}", "[".repeat(200), "]".repeat(200));
    check("a.jsonl --key id", deep, &["value_text"]);
}

#[test]
fn a_bad_row_stops_at_its_line_and_the_rest_can_follow() {
    for (bad, cause) in
        [("3", "has 1 cell"), ("3,\"x", "never closed"), ("3,\"x\"y", "closing quote")]
    {
        let table = format!("Title\na,b\n1,\"x\ny\"\n\n{bad}\n5,6\n");
        check("a.csv", &table, &["line 6: ", cause, "Stored 1 record ", "--from-line 6"]);
        assert_eq!(read("a.csv --from-line 7", &table), "{\"a\":\"5\",\"b\":\"6\"}\n");
    }
    for (bad, cause) in [
        ("{\n\"a\" 1},4]", "on line 3"),
        ("1\n2]", "expected `,`"),
        ("]", "a comma"),
        (",4]", "expected a value"),
        ("{\"a\":", "EOF"),
        ("3", "ends before"),
    ] {
        check("a.json --skip 1", format!("[1,2,\n{bad}"), &["2\n", cause, "--skip "]);
    }
    check("a.json", "[1,2,x,4]", &["line 1: ", "Stored 2 records before value 3", "--skip 2"]);
    assert_eq!(read("a.json --skip 3", "[1,2,x,4]"), "4\n");
    check("a.jsonl", "[\n1\n]", &["--format json "]);
    check("a --records", "{\"records\":[]}", &["not a record"]);
    let cut = gzip(b"1\n2\n34");
    check("a.jsonl", &cut[..cut.len() - 4], &["cut short"]);
    assert!(!read("a.jsonl", &cut[..cut.len() - 4]).contains("34"));
}

#[test]
fn any_table_comes_back_cell_for_cell() {
    let pieces = ["a", "7", "é", "\"", ",", ";", "\t", "\n", " ", "long text"];
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (width, delimiter) = (random.usize(2..40), [",", ";", "\t"][random.usize(..3)]);
        let names: Vec<_> = (0..width).map(|at| format!("c{at:02}")).collect();
        let (mut table, mut rows) = (names.join(delimiter), String::new());
        for _ in 0..random.usize(1..6) {
            let mut cell = || -> String {
                (0..random.usize(..9)).map(|_| pieces[random.usize(..pieces.len())]).collect()
            };
            let mut cells: Vec<_> = (0..width).map(|_| cell()).collect();
            cells[0].push('x');
            let quoted: Vec<_> =
                cells.iter().map(|it| format!("\"{}\"", it.replace('"', "\"\""))).collect();
            table += &format!("\r\n{}", quoted.join(delimiter));
            let row: serde_json::Value = names.iter().cloned().zip(cells).collect();
            rows += &format!("{row}\n");
        }
        assert_eq!(read("a.csv", &table), rows, "seed {seed}");
    }
}

#[test]
fn no_input_causes_a_panic() {
    let bytes = b"ab1,,;\t\"\"\n\n\r[]{}:\\ \0\xff\xfe\xef\xbb\xbf\xc3\xa9";
    for seed in 0..400 {
        let mut random = fastrand::Rng::with_seed(seed);
        let input: Vec<_> =
            (0..random.usize(..40)).map(|_| bytes[random.usize(..bytes.len())]).collect();
        for words in [
            "a.csv",
            "a.tsv",
            "a.tsv --key a",
            "a --quotes text",
            "a.json",
            "a.jsonl --key a",
            "a.txt",
        ] {
            let outcome = read(words, &input);
            let is_explained = outcome.contains("Stored ");
            let is_json = |line| serde_json::from_str::<serde::de::IgnoredAny>(line).is_ok();
            assert!(is_explained || outcome.lines().all(is_json), "seed {seed}: {words}");
        }
    }
}
