//! Finds one number in JSON, or in the events of an SSE stream, as the bytes go by.
//!
//! It keeps none of the text, so its memory is the same for any response.

use crate::rules::amount;

/// A longer name or number cannot be the one that is looked for, even with every byte escaped.
const MAX_TOKEN: usize = 256 * r"\u0000".len();

/// Reads a response's cost from its body.
#[derive(Default)]
pub struct Scanner {
    framing: Framing,
    json: Json,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Framing {
    #[default]
    Unknown,
    Json,
    /// So many bytes of `data:` have been seen at the start of a line.
    LineStart(usize),
    AfterCarriageReturn,
    Data,
    OtherField,
}

#[derive(Default)]
struct Json {
    /// The open containers that lie on the path.
    levels: Vec<Level>,
    /// How many more are open inside those.
    off_path: usize,
    state: State,
    token: Vec<u8>,
    /// The last one counts, since a stream's totals grow.
    found: Option<u64>,
}

#[derive(Default)]
struct Level {
    /// For an array, which item is being read.
    index: Option<usize>,
    expects_name: bool,
    /// How much of the path leads to this container.
    depth: usize,
    /// How much leads to the member being read, if that is on the path.
    member_depth: Option<usize>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Between,
    Bare,
    Quoted,
    Escaped,
}

impl Scanner {
    /// Scans the next piece of the body. `path` must be the same in every call.
    pub fn scan(&mut self, path: &[String], bytes: &[u8]) {
        for byte in bytes.iter().copied() {
            self.framing = self.next(path, self.framing, byte);
        }
    }

    /// The last number seen at the path.
    pub fn found(&self) -> Option<u64> {
        self.json.found
    }

    fn next(&mut self, path: &[String], framing: Framing, byte: u8) -> Framing {
        const DATA: &[u8] = b"data:";
        match (framing, byte) {
            (Framing::Unknown, b'{' | b'[') | (Framing::Json, _) => {
                self.json.scan(path, byte);
                Framing::Json
            }
            // White space, or a byte-order mark.
            (Framing::Unknown, ..=b' ' | 0x80..) => Framing::Unknown,
            (Framing::AfterCarriageReturn, b'\n') => Framing::LineStart(0),
            (Framing::Unknown | Framing::AfterCarriageReturn, _) => {
                self.next(path, Framing::LineStart(0), byte)
            }
            (_, b'\r' | b'\n') => {
                match framing {
                    Framing::Data => self.json.scan(path, b'\n'),
                    Framing::LineStart(0) => self.json.start_over(),
                    _ => {}
                }
                if byte == b'\r' { Framing::AfterCarriageReturn } else { Framing::LineStart(0) }
            }
            (Framing::LineStart(seen), _) if DATA.get(seen) == Some(&byte) => {
                if seen + 1 == DATA.len() { Framing::Data } else { Framing::LineStart(seen + 1) }
            }
            (Framing::Data, _) => {
                self.json.scan(path, byte);
                Framing::Data
            }
            (Framing::LineStart(_) | Framing::OtherField, _) => Framing::OtherField,
        }
    }
}

impl Json {
    fn start_over(&mut self) {
        self.levels.clear();
        self.token.clear();
        (self.off_path, self.state) = (0, State::Between);
    }

    fn scan(&mut self, path: &[String], byte: u8) {
        let is_punctuation =
            matches!(byte, b'{' | b'}' | b'[' | b']' | b',' | b':' | b'"' | ..=b' ');
        match self.state {
            State::Quoted if byte == b'"' => self.end_token(path),
            State::Quoted | State::Escaped => {
                let escapes = self.state == State::Quoted && byte == b'\\';
                self.push(byte, if escapes { State::Escaped } else { State::Quoted });
            }
            State::Bare | State::Between if !is_punctuation => self.push(byte, State::Bare),
            State::Bare => {
                self.end_token(path);
                self.punctuate(path, byte);
            }
            State::Between => self.punctuate(path, byte),
        }
    }

    fn push(&mut self, byte: u8, state: State) {
        self.state = state;
        if self.off_path == 0 && self.token.len() <= MAX_TOKEN {
            self.token.push(byte);
        }
    }

    fn end_token(&mut self, path: &[String]) {
        self.state = State::Between;
        match self.levels.last_mut().filter(|_| self.off_path == 0) {
            Some(level) if level.expects_name => {
                level.expects_name = false;
                level.member_depth =
                    spells(&self.token, &path[level.depth]).then_some(level.depth + 1);
            }
            Some(level)
                if level.member_depth == Some(path.len()) && self.token.len() <= MAX_TOKEN =>
            {
                self.found = amount(&self.token).or(self.found)
            }
            _ => {}
        }
        self.token.clear();
    }

    fn punctuate(&mut self, path: &[String], byte: u8) {
        match byte {
            b'"' => self.state = State::Quoted,
            b'{' | b'[' => {
                let depth = self.levels.last().map_or(Some(0), |level| level.member_depth);
                match depth.filter(|depth| self.off_path == 0 && *depth < path.len()) {
                    Some(depth) => {
                        self.levels.push(Level { depth, ..Level::default() });
                        self.next_member(path, (byte == b'[').then_some(0));
                    }
                    None => self.off_path += 1,
                }
            }
            b'}' | b']' if self.off_path > 0 => self.off_path -= 1,
            b'}' | b']' => drop(self.levels.pop()),
            b',' if self.off_path == 0 => {
                let index = self.levels.last().and_then(|level| level.index);
                self.next_member(path, index.map(|index| index + 1));
            }
            _ => {}
        }
    }

    fn next_member(&mut self, path: &[String], index: Option<usize>) {
        let is_outermost = self.levels.len() == 1;
        let Some(level) = self.levels.last_mut() else { return };
        (level.index, level.expects_name) = (index, index.is_none());
        level.member_depth = index.and_then(|index| match path[level.depth].parse::<usize>() {
            Ok(wanted) => (wanted == index).then_some(level.depth + 1),
            // Some APIs stream their events as the items of one array.
            Err(_) => is_outermost.then_some(0),
        });
    }
}

/// Python escapes all but ASCII in a name, and PHP its slashes too.
fn spells(token: &[u8], name: &str) -> bool {
    if !token.contains(&b'\\') {
        return token == name.as_bytes();
    }
    serde_json::from_slice::<String>(&[b"\"", token, b"\""].concat()).is_ok_and(|text| text == name)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;
    use crate::testing::seeded;

    fn scan(path: &str, text: &str, piece: usize) -> Option<u64> {
        let path: Vec<String> = path.split('.').map(Into::into).collect();
        let mut scanner = Scanner::default();
        text.as_bytes().chunks(piece).for_each(|bytes| scanner.scan(&path, bytes));
        assert!(scanner.json.levels.len() <= path.len() + 1);
        scanner.found()
    }

    #[test]
    fn the_last_number_at_the_path_is_found() {
        for (text, cost) in [
            (r#"{"text":"\"a\":{\"b\":1}","x":{"a":{"b":2}},"a":{"b":3.5}}"#, Some(4)),
            (
                "\u{feff}: hi\r\n\r\ndata: {\"a\":null}\r\n\r\ndata: {\"a\":\r\ndata:{\"b\":7}}\r\n\r\ndata: [DONE]\n\n",
                Some(7),
            ),
            ("data: {\"broken\n\nid: {\"a\":{\"b\":9}}\ndata: {\"a\":{\"b\":\"8\"}}", Some(8)),
            (r#"[{"a":{"b":1}},{"a":{"b":2}},{}]"#, Some(2)),
            ("{\"a\":{\"b\":1}}\n{\"a\":{\"b\":0}}\n", Some(0)),
            (r#"{"a":{"b":-1}}"#, None),
            (r#"{"a":{"b":12"#, None),
        ] {
            assert_eq!(scan("a.b", text, 1), cost, "{text}");
        }
    }

    #[test]
    fn a_name_may_be_escaped() {
        assert_eq!(scan("coût.in/out", r#"{"co\u00fbt":{"in\/out":7}}"#, 1), Some(7));
        assert_eq!(scan(r"a\n", r#"{"a\\n":1,"a\n":2}"#, 1), Some(1));
    }

    #[test]
    fn the_start_of_an_overlong_value_is_no_number() {
        let zeros = "0".repeat(MAX_TOKEN);
        assert_eq!(scan("a", &format!(r#"{{"a":"1{zeros} apples"}}"#), 1), None);
    }

    fn documents() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![
            (0..999u64).prop_map(Value::from),
            r#"[a\\"{}\[\],:\n]{0,5}"#.prop_map(Value::from),
            Just(Value::Null)
        ];
        leaf.prop_recursive(4, 40, 4, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
                prop::collection::btree_map("[ab]", inner, 0..3).prop_map(|members| json!(members)),
            ]
        })
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn it_agrees_with_a_whole_parse(a in documents(), b in documents(), path in r"a(\.[ab01]){0,2}", piece in 1..9usize) {
            let document = json!({ "b": b, "a": a });
            let expected = document.pointer(&format!("/{}", path.replace('.', "/"))).and_then(Value::as_u64);
            prop_assert_eq!(scan(&path, &format!("{document:#}"), piece), expected);
            prop_assert_eq!(scan(&path, &format!("event: x\ndata: {document}\n\n"), piece), expected);
        }

        #[test]
        fn any_bytes_are_harmless(text in r#"(data:|"a"|"0"|[{}\[\],:"\\\r\n1 ])*"#) {
            prop_assert!(scan("a.0", &text, 3).is_none() || text.contains(['0', '1']));
        }
    }
}
