//! Puts files and snippets where they are used. The result is measured first, so that a config that would
//! explode is refused before any of it is built.

use super::parse::{Item, Parts, Reference};
use super::{MAX_BYTES, MAX_DEPTH, MAX_WORDS, Node, Problems, Sources, Span};

/// The finished tree, unless it has a cycle or is past a limit.
pub(super) fn expand(
    parts: &Parts,
    root: usize,
    sources: &Sources,
    problems: &mut Problems,
) -> Option<Vec<Node>> {
    let mut measurer =
        Measurer { parts, sources, problems, states: vec![State::Unseen; parts.bodies.len()] };
    measurer.body(root, 0, 0)?;
    let mut nodes = Vec::new();
    build(parts, &parts.bodies[root].items, &mut nodes);
    Some(nodes)
}

/// Reports that the config is past the limit on its size.
pub(super) fn too_large(problems: &mut Problems, span: Span) {
    let message = format!(
        "the config is larger than {} MiB or {MAX_WORDS} words, counting includes, snippets and environment variables",
        MAX_BYTES >> 20
    );
    problems.error(span, message, "check that this is the right file, or make it smaller");
}

/// Reports that blocks are past the limit on nesting.
pub(super) fn too_deep(problems: &mut Problems, span: Span) {
    let message = format!("blocks are nested more than {MAX_DEPTH} levels deep");
    problems.error(span, message, "look for a missing `}`, or nest them less");
}

fn build(parts: &Parts, items: &[Item], nodes: &mut Vec<Node>) {
    for item in items {
        match item {
            Item::Directive { name, values, block } => {
                let block = block.as_ref().map(|items| {
                    let mut inner = Vec::with_capacity(items.len());
                    build(parts, items, &mut inner);
                    inner
                });
                nodes.push(Node { name: name.clone(), values: values.clone(), block });
            }
            Item::Reference(index) => {
                for &body in &parts.references[*index].targets {
                    build(parts, &parts.bodies[body].items, nodes);
                }
            }
        }
    }
}

/// What a body comes to when expanded.
#[derive(Clone, Copy, Default)]
struct Extent {
    size: Size,
    /// Levels of blocks.
    depth: usize,
    /// Levels of `include` and `use`.
    chain: usize,
}

#[derive(Clone, Copy, Default)]
struct Size {
    bytes: usize,
    words: usize,
}

#[derive(Clone, Copy)]
enum State {
    Unseen,
    Open,
    Measured(Extent),
}

struct Measurer<'a> {
    parts: &'a Parts,
    sources: &'a Sources,
    problems: &'a mut Problems,
    states: Vec<State>,
}

/// `depth` and `chain` are the levels above, and `None` means that an error has been reported.
impl Measurer<'_> {
    fn body(&mut self, index: usize, depth: usize, chain: usize) -> Option<Extent> {
        let body = &self.parts.bodies[index];
        let mut size = Size { bytes: body.bytes.max(1), words: body.words };
        self.states[index] = State::Open;
        let extent = self.items(&body.items, depth, chain, &mut size)?;
        self.states[index] = State::Measured(extent);
        Some(extent)
    }

    /// `size` is the running total of the body that the items are in.
    fn items(
        &mut self,
        items: &[Item],
        depth: usize,
        chain: usize,
        size: &mut Size,
    ) -> Option<Extent> {
        let mut extent = Extent::default();
        for item in items {
            match item {
                Item::Directive { block: None, .. } => {}
                Item::Directive { name, .. } if depth == MAX_DEPTH => {
                    too_deep(self.problems, name.span);
                    return None;
                }
                Item::Directive { block: Some(block), .. } => {
                    let inner = self.items(block, depth + 1, chain, size)?;
                    extent.depth = extent.depth.max(inner.depth + 1);
                    extent.chain = extent.chain.max(inner.chain);
                }
                Item::Reference(index) => {
                    let reference = &self.parts.references[*index];
                    for &target in &reference.targets {
                        let inner = self.follow(reference, target, depth, chain + 1)?;
                        extent.depth = extent.depth.max(inner.depth);
                        extent.chain = extent.chain.max(inner.chain + 1);
                        size.bytes += inner.size.bytes;
                        size.words += inner.size.words;
                        if size.bytes > MAX_BYTES || size.words > MAX_WORDS {
                            too_large(self.problems, reference.word.span);
                            return None;
                        }
                    }
                }
            }
        }
        Some(Extent { size: *size, ..extent })
    }

    fn follow(
        &mut self,
        reference: &Reference,
        target: usize,
        depth: usize,
        chain: usize,
    ) -> Option<Extent> {
        let span = reference.word.span;
        match self.states[target] {
            State::Open => {
                let name = self.sources.typed(&reference.word);
                let (keyword, fix) = match reference.is_include {
                    true => ("include", "remove it, or narrow it so that no file includes itself"),
                    false => ("use", "remove it, so that no snippet uses itself"),
                };
                self.problems.error(
                    span,
                    format!("`{keyword} {name}` forms a cycle: it leads back to this line"),
                    fix,
                );
            }
            State::Unseen if chain <= MAX_DEPTH => return self.body(target, depth, chain),
            State::Measured(extent) if depth + extent.depth > MAX_DEPTH => {
                too_deep(self.problems, span)
            }
            State::Measured(extent) if chain + extent.chain <= MAX_DEPTH => return Some(extent),
            State::Unseen | State::Measured(_) => {
                let message =
                    format!("includes and snippets are nested more than {MAX_DEPTH} levels deep");
                self.problems.error(span, message, "shorten the chain of `include` and `use`");
            }
        }
        None
    }
}
