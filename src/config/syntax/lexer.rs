//! Splits text into words and punctuation. Bare words such as `/api`, `10m` and `http://host` are not KDL, so
//! they are read here.

use std::ops::Range;

use super::excerpt::is_invisible;
use super::strings::Literal;
use super::{Problems, Span};

const CURLY_QUOTES: [char; 5] = ['“', '”', '„', '‘', '’'];
/// Past this many errors the text is hardly a config, and reading on would only take time.
pub(super) const MAX_ERRORS: usize = 1000;

/// A word, or a piece of punctuation.
pub(super) enum Token {
    /// `literal` words are not searched for environment variables.
    Word {
        text: String,
        literal: bool,
    },
    Open,
    Close,
    Comma,
    Semicolon,
    LineEnd,
    Slashdash,
    End,
}

/// A position in one file's text.
pub(super) struct Lexer<'a> {
    pub problems: &'a mut Problems,
    /// False once an error has put the shape of the tree in doubt.
    pub complete: bool,
    /// True once the rest of the text has been skipped.
    pub stopped: bool,
    file: usize,
    text: &'a str,
    at: usize,
}

impl<'a> Lexer<'a> {
    /// Starts at the beginning of `text`, which is the file with the index `file`.
    pub fn new(file: usize, text: &'a str, problems: &'a mut Problems) -> Self {
        Self { problems, complete: true, stopped: false, file, text, at: 0 }
    }

    /// `/-` comments out a directive where one may start, and begins a value anywhere else.
    pub fn next(&mut self, starts_directive: bool) -> (Token, Span) {
        loop {
            if self.problems.error_count() >= MAX_ERRORS {
                self.stop();
            }
            let bytes = self.text.as_bytes();
            while self.at < bytes.len() && matches!(bytes[self.at], b' ' | b'\t' | 0x0B | 0x0C) {
                self.at += 1;
            }
            let start = self.at;
            if let Some(token) = self.token(starts_directive) {
                return (token, self.span(start..self.at));
            }
        }
    }

    /// Skips the rest of the text.
    pub fn stop(&mut self) {
        self.at = self.text.len();
        self.stopped = true;
        self.complete = false;
    }

    fn span(&self, range: Range<usize>) -> Span {
        Span::new(self.file, range)
    }

    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    /// Reads a token, or skips something that is not one.
    fn token(&mut self, starts_directive: bool) -> Option<Token> {
        let rest = self.rest();
        let (token, length) = match rest.as_bytes() {
            [] => (Some(Token::End), 0),
            [b'\n', ..] => (Some(Token::LineEnd), 1),
            [b';', ..] => (Some(Token::Semicolon), 1),
            [b',', ..] => (Some(Token::Comma), 1),
            [b'}', ..] => (Some(Token::Close), 1),
            [b'{', ..] if placeholder(rest).is_none() => (Some(Token::Open), 1),
            [b'/', b'-', ..] if starts_directive => (Some(Token::Slashdash), 2),
            [b'/', b'/', ..] => (None, line_length(rest)),
            [b'/', b'*', ..] => (None, self.block_comment()),
            [b'\\', ..] if let Some(length) = continuation(rest) => (None, length),
            [b'"' | b'#', ..] => return self.string_or_hash(),
            [b'!'..=b'~', ..] => return Some(self.bare_word()),
            _ => match rest.chars().next().filter(|&c| is_odd_space(c)) {
                Some(c) => (None, self.odd_space(c)),
                None => return Some(self.bare_word()),
            },
        };
        self.at += length;
        token
    }

    fn block_comment(&mut self) -> usize {
        let bytes = self.rest().as_bytes();
        let (mut at, mut depth) = (0, 0_usize);
        while at + 1 < bytes.len() {
            match (bytes[at], bytes[at + 1]) {
                (b'/', b'*') => (at, depth) = (at + 2, depth + 1),
                (b'*', b'/') if depth == 1 => return at + 2,
                (b'*', b'/') => (at, depth) = (at + 2, depth - 1),
                _ => at += 1,
            }
        }
        let fix = "close it with `*/`, or if this is a value, put it in quotes: \"/*\"";
        self.problems.error(
            self.span(self.at..self.at + 2),
            "this `/*` starts a comment that is never closed",
            fix,
        );
        self.stop();
        0
    }

    fn odd_space(&mut self, c: char) -> usize {
        let (what, fix) = match c {
            '\u{A0}' | '\u{2007}' | '\u{202F}' => {
                ("a no-break space", "replace it with an ordinary space")
            }
            '\0' => ("a zero byte", "check that this is a text file, saved as UTF-8"),
            _ if c.is_whitespace() => ("an unusual space", "replace it with an ordinary space"),
            _ => ("an invisible character", "delete it"),
        };
        let span = self.span(self.at..self.at + c.len_utf8());
        self.problems.error(span, format!("this is {what} (U+{:04X})", u32::from(c)), fix);
        // A space reads as one, but anything else may have cut a word in two.
        self.complete &= c.is_whitespace();
        if c == '\0' {
            self.stop();
            return 0;
        }
        self.rest().len() - self.rest().trim_start_matches(c).len()
    }

    fn string_or_hash(&mut self) -> Option<Token> {
        let rest = self.rest();
        if let Some(literal) = Literal::at_start_of(rest) {
            return Some(self.string(&literal));
        }
        for flag in ["true", "false"] {
            if rest[1..].get(..flag.len()).is_some_and(|word| word.eq_ignore_ascii_case(flag))
                && ends_word(&rest[1 + flag.len()..])
            {
                self.at += 1 + flag.len();
                return Some(Token::Word { text: flag.to_owned(), literal: true });
            }
        }
        self.at += line_length(rest);
        None
    }

    fn string(&mut self, literal: &Literal) -> Token {
        let start = self.at;
        self.at += literal.typed.len();
        if !literal.closed {
            // It may have swallowed braces, so the blocks after it cannot be trusted.
            self.complete = false;
            if literal.typed.contains(CURLY_QUOTES) {
                return self.curly_quotes(start);
            }
            let fix = format!("end the string with `{}`", literal.closing_quotes());
            return self.bad_word(start, "this quote is never closed", &fix);
        }
        if !ends_word(self.rest()) && !matches!(self.rest().as_bytes(), [b'/', b'/' | b'*', ..]) {
            self.skip_bare_word();
            return self.bad_word(
                start,
                "text follows the closing quote",
                r#"put a space between two values, or write a quote inside a string as `\"`"#,
            );
        }
        if literal.typed.contains(char::REPLACEMENT_CHARACTER) {
            return self.legacy_bytes(start);
        }
        match literal.value() {
            Ok(text) => Token::Word { text, literal: literal.hashes > 0 },
            Err((message, fix)) => self.bad_word(start, message, fix),
        }
    }

    fn bare_word(&mut self) -> Token {
        let start = self.at;
        if let Some(inside) = self.rest().strip_prefix(CURLY_QUOTES) {
            let end = inside.find(|c| matches!(c, '\n' | '"') || CURLY_QUOTES.contains(&c));
            if let Some(after) = end.and_then(|end| inside[end..].strip_prefix(|c| c != '\n')) {
                self.at = self.text.len() - after.len();
            }
        }
        let has_quote = self.skip_bare_word();
        let text = &self.text[start..self.at];
        if !text.is_ascii() {
            if text.contains(CURLY_QUOTES) {
                return self.curly_quotes(start);
            }
            if text.contains(char::REPLACEMENT_CHARACTER) {
                return self.legacy_bytes(start);
            }
        }
        if has_quote {
            return self.bad_word(
                start,
                "a quote stands inside this word",
                match text.starts_with("r\"") || text.starts_with("r#") {
                    true => r##"write a raw string as #"text"#"##,
                    false => {
                        "put a space before the opening quote, or put the whole value in quotes"
                    }
                },
            );
        }
        Token::Word { text: text.to_owned(), literal: false }
    }

    /// Returns whether a quote was passed.
    fn skip_bare_word(&mut self) -> bool {
        let bytes = self.text.as_bytes();
        let mut has_quote = false;
        while self.at < bytes.len() {
            self.at += match bytes[self.at] {
                b'#'..=b'+' | b'-'..=b':' | b'<'..=b'[' | b']'..=b'z' => 1,
                b'{' if let Some(length) = placeholder(self.rest()) => length,
                _ if ends_word(self.rest()) => break,
                byte => {
                    has_quote |= byte == b'"';
                    self.text.ceil_char_boundary(self.at + 1) - self.at
                }
            };
        }
        has_quote
    }

    fn curly_quotes(&mut self, start: usize) -> Token {
        self.bad_word(
            start,
            "curly quotes do not quote a value",
            "replace them with straight quotes (\")",
        )
    }

    fn legacy_bytes(&mut self, start: usize) -> Token {
        self.bad_word(start, "this text is not valid UTF-8", "retype it and save the file as UTF-8")
    }

    fn bad_word(&mut self, start: usize, message: &str, fix: &str) -> Token {
        let span = self.span(start..self.at);
        self.problems.error(span, message, fix);
        self.problems.mark_unreadable(span);
        Token::Word { text: self.text[start..self.at].to_owned(), literal: true }
    }
}

fn is_odd_space(c: char) -> bool {
    c.is_whitespace() || is_invisible(c)
}

fn ends_word(rest: &str) -> bool {
    match rest.chars().next() {
        None | Some(';' | ',' | '}') => true,
        Some('{') => placeholder(rest).is_none(),
        Some('\\') => continuation(rest).is_some(),
        Some(c) => is_odd_space(c),
    }
}

fn line_length(text: &str) -> usize {
    text.find('\n').unwrap_or(text.len())
}

/// The length of a `\` that ends its line, with any comment after it and the line end.
fn continuation(text: &str) -> Option<usize> {
    let after = text.strip_prefix('\\')?.trim_start_matches([' ', '\t']);
    let gap = text.len() - after.len();
    let ends_line = matches!(after.as_bytes(), [] | [b'\n', ..])
        || (gap > 1 && (after.starts_with("//") || after.starts_with("# ")));
    ends_line.then(|| (gap + line_length(after) + 1).min(text.len()))
}

/// The length of the `{{name}}` that `text` starts with.
fn placeholder(text: &str) -> Option<usize> {
    let inside = text.strip_prefix("{{")?.trim_start_matches(' ');
    if !inside.starts_with(|c: char| c.is_ascii_alphabetic()) {
        return None;
    }
    // Stopping at the next `{{` keeps a line full of them linear.
    let end =
        inside.as_bytes().windows(2).position(|pair| matches!(pair, b"}}" | b"{{" | [b'\n', _]));
    match end {
        Some(end) if inside[end..].starts_with("}}") => Some(text.len() - inside.len() + end + 2),
        // Kept in the word, where it gets a better message than two open blocks would.
        _ => inside.starts_with("env.").then_some(2),
    }
}
