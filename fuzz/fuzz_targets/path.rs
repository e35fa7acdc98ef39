//! Any text as a request's path.
#![no_main]

use tidegate::request::path::{Interpretation, Path, resolve_dot_segments, strip_segments};

libfuzzer_sys::fuzz_target!(|rest: &str| {
    let raw = format!("/{rest}");
    let resolved = resolve_dot_segments(&raw).unwrap_or_else(|| raw.clone());
    assert_eq!(resolved, as_rfc_3986_resolves(&raw));
    assert_eq!(resolve_dot_segments(&resolved), None);

    let Ok(path) = Path::read(&resolved) else { return };
    // A match keeps a bit for each interpretation.
    assert!(path.interpretations().count() <= 8);
    for interpretation in path.interpretations() {
        assert!(path.segments(interpretation).all(|segment| !matches!(segment, b"" | b"." | b"..")));
        let joined = path.segments(interpretation).collect::<Vec<_>>().join(&b'/');
        assert_eq!(path.text(interpretation), [b"/", &joined[..]].concat());
    }

    // Neither more slashes nor an encoded letter gets a request past a rule.
    let segments = normal_segments(&resolved);
    assert_eq!(normal_segments(&(resolved.replace('/', "//") + "/")), segments);
    assert_eq!(normal_segments(&resolved.replace('z', "%7a")), segments);

    for count in 0..4 {
        let Ok(stripped) = strip_segments(&resolved, count) else { continue };
        assert_eq!(normal_segments(&stripped), segments[count.min(segments.len())..]);
        assert_eq!(resolve_dot_segments(&stripped), None);
    }
});

fn normal_segments(raw: &str) -> Vec<Vec<u8>> {
    Path::read(raw).expect(raw).segments(Interpretation::NORMAL).map(Vec::from).collect()
}

/// Section 5.2.4, which works on the text and not on a list of segments.
fn as_rfc_3986_resolves(mut input: &str) -> String {
    let mut output = String::new();
    while !input.is_empty() {
        let (segment, rest) = input.split_at(input[1..].find('/').map_or(input.len(), |at| at + 1));
        input = rest;
        match &*segment.to_ascii_lowercase().replace("%2e", ".") {
            "/." => {}
            "/.." => output.truncate(output.rfind('/').unwrap_or(0)),
            _ => {
                output += segment;
                continue;
            }
        }
        if input.is_empty() {
            output.push('/');
        }
    }
    output
}
