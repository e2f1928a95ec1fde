//! Reading vectors from JSON and JSON Lines.

use super::*;

fn json(text: &str) -> Result<Chunk> {
    read(&scratch("a.jsonl", text).path)
}

#[test]
fn lines_and_arrays_give_the_same_vectors() {
    for text in [
        "[1, 2.5]\n[3, 4e0]\n",
        "\u{feff}\r\n[1,2.5]\r\n\r\n[3,4]",
        "[\n  [1, 2.5],\n  [3, 4]\n]\n",
        r#"[{"v": [1, 2.5], "note": "a \"]} b"}, {"tags": ["x"], "v": [3, 4]}]"#,
        "{\"tokens\": [9], \"embedding\": [1, 2.5]}\n{\"embedding\": [3, 4]}\n",
    ] {
        let chunk = json(text).unwrap();
        assert_eq!((chunk.vectors.dim(), floats(&chunk), chunk.ids), (2, vec![1.0, 2.5, 3.0, 4.0], None), "{text}");
    }
}

#[test]
fn large_ids_stay_exact_as_numbers_and_as_strings() {
    for quote in ["", "\""] {
        let text: String = IDS.iter().map(|id| format!("{{\"id\": {quote}{id}{quote}, \"vector\": [1]}}\n")).collect();
        assert_eq!(json(&text).unwrap().ids.unwrap(), IDS.into());
    }
}

#[test]
fn damage_is_refused_by_row_and_line() {
    for (text, cause) in [
        ("[1]\n\n[1e39]\n", "row 1 (line 3) holds an infinite value"),
        ("[1]\n[1e999]\n", "row 1 (line 2) holds an infinite value"),
        ("[1]\n[NaN]\n", "row 1 (line 2) holds NaN"),
        ("[1]\n[null]\n", "\"null\" where a number should be"),
        ("[1, 2]\n[3]\n", "row 1 (line 2) has 1 values"),
        ("[1, 2]\n[3, ", "row 1 (line 2) is cut short"),
        ("[[1, 2], [3, 4]", "cut short"),
        ("[[1]]\n[[2]]", "line 2 goes on"),
        ("[]", "no rows"),
        (r#"{"a": [1], "b": [2]}"#, "--column"),
        (r#"{"id": -1, "v": [1]}"#, "the id \"-1\""),
        (r#"{"id": 9223372036854775808, "v": [1]}"#, "not a whole number from 0"),
        (r#"{"id": 1, "v": [1]} {"v": [1]}"#, "row 1 (line 1) has no key \"id\""),
        (r#"{"v": [1]} {"id": 1, "v": [1]}"#, "the first row has none"),
        (r#"{"ids": [1, 2], "vectors": [[1], [2]]}"#, "one vector a line"),
    ] {
        assert_refused(json(text), cause);
    }
}

#[test]
fn queries_may_have_any_id() {
    let file = scratch("a.txt", r#"{"id": "q-1", "vector": [1]}"#);
    let queries = VectorReader::open(&file.path, Role::Queries, Metric::L2, &ReadOptions::default()).unwrap();
    assert_eq!(queries.read_all().unwrap().ids, None);
}
