//! Shows a problem to a person or a program.

use std::fmt;

use miette::{
    GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteDiagnostic, MietteError,
    MietteSpanContents, SourceCode, SourceSpan, SpanContents,
};

use super::Problem;

impl Problem {
    /// Several lines: the message, the place, the text underlined and the fix.
    pub fn render(&self, colour: bool) -> String {
        let mut diagnostic =
            MietteDiagnostic::new(format!("{}: {}", self.severity_name(), self.message));
        diagnostic.help = Some(self.fix.clone()).filter(|fix| !fix.is_empty());
        diagnostic.severity = Some(self.severity);
        match &self.excerpt {
            Some(excerpt) => {
                diagnostic.labels = Some(vec![LabeledSpan::underline(excerpt.underline.clone())])
            }
            None => {
                diagnostic.message += &format!(" ({}:{}:{})", self.file, self.line, self.column)
            }
        }
        let report = miette::Report::new(diagnostic).with_source_code(Line(self.clone()));
        let theme =
            if colour { GraphicalTheme::unicode() } else { GraphicalTheme::unicode_nocolor() };
        let handler =
            GraphicalReportHandler::new_themed(theme).with_wrap_lines(false).with_context_lines(0);
        let mut out = String::new();
        match handler.render_report(&mut out, report.as_ref()) {
            Ok(()) => out,
            Err(fmt::Error) => format!("{self}\n"),
        }
    }

    /// The problem as a JSON object, for programs.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!({
            "severity": self.severity_name(),
            "file": self.file,
            "line": self.line,
            "column": self.column,
            "message": self.message,
            "fix": self.fix,
        })
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}", self.file, self.line, self.message)?;
        if self.fix.is_empty() { Ok(()) } else { write!(f, "; {}", self.fix) }
    }
}

/// Gives miette the masked excerpt alone, under the line and column it has in the file.
struct Line(Problem);

impl SourceCode for Line {
    fn read_span<'a>(
        &'a self,
        _: &SourceSpan,
        _: usize,
        _: usize,
    ) -> Result<Box<dyn SpanContents<'a> + 'a>, MietteError> {
        let Problem { file, line, column, excerpt, .. } = &self.0;
        let text = excerpt.as_ref().ok_or(MietteError::OutOfBounds)?.text.as_bytes();
        let (line, column) = (line.saturating_sub(1), column.saturating_sub(1));
        Ok(Box::new(MietteSpanContents::new_named(
            file.clone(),
            text,
            (0..text.len()).into(),
            line,
            column,
            1,
        )))
    }
}
