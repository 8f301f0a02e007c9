//! Every reader, from bytes to records, with no broker.

use std::io::{self, Cursor, Read, Write};
use std::path::Path;

use clap::Parser;
use encoding_rs::{Encoding, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};

use super::batch;
use super::format::{Options, Reader};
use super::input::Input;

#[derive(Parser)]
struct Command {
    file: String,
    #[command(flatten)]
    options: Options,
}

/// A line for each record as it is sent, and then the error if there is one.
fn read_from(words: &str, input: Input) -> String {
    let Command { file, options } =
        Command::parse_from(["produce"].into_iter().chain(words.split(' ')));
    let reader = Reader::new(options, Some(Path::new(&file))).unwrap();
    let (skipped, (mut sink, queue)) = (reader.skipped(), batch::queue(reader.wire()));
    let reader = std::thread::spawn(move || {
        let outcome = reader.read(input, &mut sink);
        sink.flush();
        outcome
    });
    let sent: Vec<u8> = queue.flat_map(|batch| batch.body(0..batch.len()).to_vec()).collect();
    let sent = String::from_utf8(sent).unwrap();
    match reader.join().unwrap() {
        Ok(()) => sent,
        Err(stop) => format!("{sent}{}", stop.explain(sent.lines().count() as u64, skipped)),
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
        ];
        for (index, form) in forms.into_iter().enumerate() {
            assert_eq!(read(name, &form), records, "{name} {index}");
            let slowly = Box::new(Trickle(Cursor::new(form)));
            assert_eq!(read_from(name, slowly), records, "{name} {index}, slowly");
        }
        assert_eq!(read(name, utf16(&windows, u16::to_le_bytes)), records, "{name}");
        assert_eq!(read(name, utf16(clean, u16::to_be_bytes)), records, "{name}");
        assert_eq!(read(&format!("{name}.GZ"), encoded(&windows, WINDOWS_1252)), records, "{name}");
    }
}

#[test]
fn code_pages_are_told_apart_or_asked_about() {
    for (text, encoding) in [
        ("Съешь ещё этих мягких французских булок", WINDOWS_1251),
        ("Zażółć gęślą jaźń, proszę księdza z Łodzi", WINDOWS_1250),
        ("これは日本語のテキストです", SHIFT_JIS),
    ] {
        let line = format!("\"{text}\"\n");
        let late = format!("{}{line}", "\"plain and simple\"\n".repeat(20_000));
        assert!(read("a.jsonl", encoded(&late, encoding)) == late, "{text}");
    }
    let short = encoded("\"Иван\"\n", WINDOWS_1251);
    check("a.jsonl", &short, &["not UTF-8", "windows-1252", "--encoding", "Stored 0"]);
    assert_eq!(read("a.jsonl --encoding cp1251", &short), "\"Иван\"\n");
    assert_eq!(read("a.txt", &short), "{\"value_base64\":\"Isji4O0i\"}\n");
    check("a.jsonl", b"\"\xc3\xa9\"\n\"\xe9\"\n", &["line 2: byte 2 is not UTF-8", "--encoding"]);
    check("a.txt", b"\xff\xfea\0\n\0\0\xd8\n\0", &["line 2: this is not valid UTF-16LE"]);
    check("a.txt", b"\xff\xfe\0\0a\0\0\0", &["UTF-32"]);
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
    check("a.csv", "a, b\n1, \"x\"\n", &["line 2: a space comes before"]);
    check("a.csv", "a,a\n1,2\n", &["two columns are called \"a\""]);
    check("a.csv --header-line 9", "a\n", &["ends before --header-line"]);
    check("a.csv", "PK\x03\x04....", &["spreadsheet"]);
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
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let input: Vec<_> =
            (0..random.usize(..40)).map(|_| bytes[random.usize(..bytes.len())]).collect();
        for words in ["a.csv", "a.tsv --key a", "a.json", "a.jsonl --key a", "a.txt"] {
            let outcome = read(words, &input);
            let is_explained = outcome.contains("Stored ");
            let is_json = |line| serde_json::from_str::<serde::de::IgnoredAny>(line).is_ok();
            assert!(is_explained || outcome.lines().all(is_json), "seed {seed}: {words}");
        }
    }
}
