//! The API key file: CSV, as spreadsheets save it. No message ever quotes a key.

use std::borrow::Cow;

use csv::{ReaderBuilder, StringRecord};

use crate::request::caller::{KeyDigest, KeyTable};

const MAX_ERRORS: usize = 20;
/// A title or notes may come above the header, but not more lines than this.
const HEADER_WITHIN: usize = 50;
const MAX_FIELD: usize = 4096;
/// The CSV reader keeps a position for each field, which is many times a line of bare commas.
const MAX_LINE: usize = 1 << 20;

/// What is wrong with a line of the file. Lines count from 1.
pub struct RowError {
    pub line: usize,
    pub message: &'static str,
    pub fix: &'static str,
}

struct Columns {
    key: usize,
    name: usize,
    tier: Option<usize>,
    count: usize,
    delimiter: u8,
}

/// Decodes the file, and says whether it had bytes that are not UTF-8. Those are read as
/// Windows-1252, which is what Excel's plain CSV is in the West.
pub fn to_text(bytes: Vec<u8>) -> (String, bool) {
    String::from_utf8(bytes).map(|text| (text, false)).unwrap_or_else(|error| {
        let mut text = String::new();
        for chunk in error.as_bytes().utf8_chunks() {
            text += chunk.valid();
            text += &encoding_rs::WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0;
        }
        (text, true)
    })
}

/// Finds the header, and reads the rows below it.
pub fn parse(text: &str) -> Result<KeyTable, Vec<RowError>> {
    let text = match text.contains('\r') {
        true => Cow::Owned(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")),
        false => Cow::Borrowed(text),
    };
    let text = text.trim_end_matches(['\x1a', '\0']);
    if let Some(index) = text.split('\n').position(|line| line.len() > MAX_LINE) {
        let (message, fix) = ("this line is longer than 1 MiB", "check that it is the right file");
        return Err(vec![RowError { line: index + 1, message, fix }]);
    }
    let mut lines = text.split_inclusive('\n').take(HEADER_WITHIN).enumerate();
    let Some((header_index, columns)) =
        lines.find_map(|(index, line)| Some((index, Columns::of(line)?)))
    else {
        let message = "no header names the columns `key` and `name`";
        let fix = "start the file with the line `key,name,tier`";
        return Err(vec![RowError { line: 1, message, fix }]);
    };
    let rows = text.splitn(header_index + 2, '\n').nth(header_index + 1).unwrap_or_default();

    let (mut table, mut errors) = (KeyTable::default(), Vec::new());
    let (mut reader, mut record) = (reader(rows, columns.delimiter), StringRecord::new());
    // Reading valid UTF-8 from memory, with rows of any length, cannot fail.
    while errors.len() < MAX_ERRORS && reader.read_record(&mut record).unwrap_or(false) {
        if let Err((message, fix)) = columns.add(&record, &mut table) {
            let (line, start) =
                record.position().map_or((1, 0), |at| (at.line() as usize, at.byte() as usize));
            let blank_before = rows.bytes().skip(start).take_while(|byte| *byte == b'\n').count();
            errors.push(RowError { line: header_index + 1 + line + blank_before, message, fix });
        }
    }
    if errors.is_empty() { Ok(table) } else { Err(errors) }
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes())
}

/// Without spaces, invisible marks, and quotes that a space before them hid from the parser.
fn clean(field: &str) -> &str {
    let field =
        field.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    field.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).unwrap_or(field)
}

impl Columns {
    fn of(line: &str) -> Option<Self> {
        b",;\t|".iter().find_map(|delimiter| {
            let header = reader(line, *delimiter).records().next()?.ok()?;
            let column =
                |name| header.iter().position(|field| clean(field).eq_ignore_ascii_case(name));
            Some(Self {
                key: column("key")?,
                name: column("name")?,
                tier: column("tier"),
                count: header.len(),
                delimiter: *delimiter,
            })
        })
    }

    fn add(
        &self,
        record: &StringRecord,
        table: &mut KeyTable,
    ) -> Result<(), (&'static str, &'static str)> {
        let field = |index| record.get(index).map_or("", clean);
        let (key, name, tier) = (field(self.key), field(self.name), self.tier.map_or("", field));
        let only_first_field = || (1..record.len()).all(|index| field(index).is_empty());
        let is_note = (field(0).is_empty() || field(0).starts_with('#')) && only_first_field();
        let is_header_again = key.eq_ignore_ascii_case("key") && name.eq_ignore_ascii_case("name");
        let looks_like_row =
            |line: &str| line.bytes().filter(|byte| *byte == self.delimiter).count() >= 2;
        if record.as_slice().contains('\n')
            && record.iter().any(|field| field.lines().skip(1).any(looks_like_row))
        {
            return Err((
                "a field of this row runs on into the rows below",
                "look for a quote that is not closed",
            ));
        }
        if is_note || is_header_again || key.starts_with('#') {
            return Ok(());
        }
        if (self.count..record.len()).any(|index| !field(index).is_empty()) {
            return Err((
                "this row has more fields than the header",
                "put quotes around a field that has a comma",
            ));
        }
        if [key, name, tier]
            .iter()
            .any(|field| field.len() > MAX_FIELD || field.contains(char::is_control))
        {
            return Err((
                "a field of this row has a line end or control character, or is too long",
                "look for a quote that is not closed",
            ));
        }
        if key.is_empty() || name.is_empty() || self.tier.is_some_and(|tier| tier >= record.len()) {
            return Err((
                "this row lacks a key, a name or its tier column",
                "fill it in, or remove the row",
            ));
        }
        if key.contains("E+") && key.replace(',', ".").parse::<f64>().is_ok() {
            return Err((
                "a spreadsheet has turned this row's key into a number",
                "format the column as text, and enter the key again",
            ));
        }
        let digest = match key.split_at_checked("sha256:".len()) {
            Some((prefix, hex)) if prefix.eq_ignore_ascii_case("sha256:") => {
                KeyDigest::from_sha256_hex(hex).ok_or((
                    "this row's `sha256:` is not followed by 64 hex digits",
                    "make it with `printf %s KEY | sha256sum`",
                ))?
            }
            _ => KeyDigest::of(key.as_bytes()),
        };
        match table.insert(digest, name, tier) {
            true => Ok(()),
            false => Err((
                "an earlier row has this row's key, with another name or tier",
                "remove one of them",
            )),
        }
    }
}
