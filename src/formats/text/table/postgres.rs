//! Recognizes and decodes what PostgreSQL writes: the text format of `COPY`, which MySQL shares, and the tables that
//! psql prints.

use crate::attributes::Value;

/// A null in `COPY` text.
pub(super) const NULL: &str = "\\N";
const END_OF_DATA: &str = "\\.";

/// Whether lines are `COPY` text, which has backslash escapes and no quoting, and not TSV as pandas or Excel write it.
pub(super) fn is_copy_text<'a>(lines: impl Iterator<Item = &'a str> + Clone) -> bool {
    let rows = lines.clone().filter(|line| !is_footer(line));
    let cells = || rows.clone().flat_map(|row| row.split('\t'));
    let tabs = |row: &str| row.matches('\t').count();
    let Some(width) = rows.clone().next().map(tabs).filter(|&tabs| tabs > 0) else { return false };
    // PostgreSQL prints a vector without spaces, unlike Python. A header line has no vector, so a table with a header
    // needs a `\N` or `\.` to be recognized.
    let is_vector =
        |cell: &str| cell.starts_with(['[', '{']) && cell.ends_with([']', '}']) && !cell.contains([' ', '"']);
    let has_vector = |row: &str| row.split('\t').any(is_vector);
    let is_marked = cells().any(|cell| cell == NULL) || lines.clone().any(|line| line == END_OF_DATA);
    let is_quoted = |cell: &str| {
        let inner = cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        inner.is_some_and(|inner| inner.contains("\"\"") || (inner.starts_with('[') && inner.ends_with(']')))
    };
    (is_marked || rows.clone().all(has_vector))
        && rows.clone().all(|row| tabs(row) == width)
        && cells().all(|cell| cell == NULL || (has_only_known_escapes(cell) && !is_quoted(cell)))
}

fn has_only_known_escapes(cell: &str) -> bool {
    let mut bytes = cell.bytes();
    while bytes.any(|byte| byte == b'\\') {
        if !bytes.next().is_some_and(|byte| b"\\bfnrtv".contains(&byte)) {
            return false;
        }
    }
    true
}

/// The cells of a row of `COPY` text. A null stays as [`NULL`].
pub(super) fn copy_cells(line: &str) -> impl Iterator<Item = String> {
    line.split('\t').map(|cell| if cell == NULL || !cell.contains('\\') { cell.to_owned() } else { unescape(cell) })
}

fn unescape(cell: &str) -> String {
    let (mut text, mut chars) = (String::new(), cell.chars());
    while let Some(c) = chars.next() {
        text.push(match (c == '\\').then(|| chars.next()).flatten() {
            Some('b') => '\u{8}',
            Some('f') => '\u{c}',
            Some('n') => '\n',
            Some('r') => '\r',
            Some('t') => '\t',
            Some('v') => '\u{b}',
            Some(other) => other,
            None => c,
        });
    }
    text
}

/// Parses a boolean (`t` or `f`) or a one-dimensional array such as `{a,"b c"}`. Returns `None` for anything else.
pub(super) fn parse_typed(cell: &str) -> Option<Value> {
    let inner = match cell {
        "t" | "f" => return Some(Value::Bool(cell == "t")),
        "{}" => return Some(Value::Ints(Vec::new())),
        _ => cell.strip_prefix('{')?.strip_suffix('}')?,
    };
    if let Ok(numbers) = serde_json::from_str(&format!("[{inner}]")) {
        return Some(Value::Ints(numbers));
    }
    let (mut items, mut rest) = (Vec::new(), Some(inner));
    while let Some(text) = rest {
        let (item, after) = match text.strip_prefix('"') {
            Some(quoted) => {
                let mut chars = quoted.char_indices();
                let end = loop {
                    match chars.next()? {
                        (at, '"') => break at,
                        (_, '\\') => _ = chars.next(),
                        _ => {}
                    }
                };
                (unescape(&quoted[..end]), &quoted[end + 1..])
            }
            None => {
                let (item, after) = text.split_at(text.find(',').unwrap_or(text.len()));
                let is_plain = !item.is_empty() && item != "NULL" && !item.contains(['{', '}', '"', ' ']);
                (is_plain.then(|| item.to_owned())?, after)
            }
        };
        items.push(item);
        rest = if after.is_empty() { None } else { Some(after.strip_prefix(',')?) };
    }
    Some(Value::Texts(items))
}

/// Whether a line is the rule under the header of psql's aligned output, or of a Markdown table.
pub(super) fn is_rule(line: &str) -> bool {
    line.contains("---") && line.bytes().all(|byte| b"-+|: ".contains(&byte))
}

/// Whether a line is psql's `(3 rows)`, or the `\.` that ends `COPY` data.
pub(super) fn is_footer(line: &str) -> bool {
    let count = line.strip_prefix('(').and_then(|rest| rest.strip_suffix(" rows)").or(rest.strip_suffix(" row)")));
    line == END_OF_DATA || count.is_some_and(|count| count.parse::<u64>().is_ok())
}
