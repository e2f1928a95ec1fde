//! Reading vectors from text tables: delimiters, encodings, headers, and ambiguous or damaged input.

use super::*;

const VALUES: [f32; 6] = [0.5, -1.25, 3.0, 4.5, 0.001, 6.0];

fn table(text: impl AsRef<[u8]>, options: &ReadOptions) -> Result<Chunk> {
    read_with(&scratch("a.csv", text).path, options)
}

#[track_caller]
fn assert_reads(text: impl AsRef<[u8]>, options: &ReadOptions, ids: Option<&[u64]>) {
    let shown = String::from_utf8_lossy(text.as_ref()).into_owned();
    let chunk = table(text, options).unwrap_or_else(|error| panic!("{shown:?}: {error}"));
    assert_eq!(
        (chunk.vectors.dim(), floats(&chunk), chunk.ids),
        (3, VALUES.to_vec(), ids.map(Into::into)),
        "{shown:?}"
    );
}

#[test]
fn tables_as_people_save_them_give_the_clean_result() {
    for text in [
        "0.5,-1.25,3\n4.5,0.001,6",
        "\u{feff}0.5,-1.25,3\r\n4.5,1e-3,6\r\n",
        "0.5,-1.25,3\r4.5,0.001,6\r",
        "\n0.5, \u{2212}1.25, 3,\n\n,,,\n  \n\"4.5\", \"0.001\",+6,\n\n",
        "My vectors\nx,y,z\n0.5,-1.25,3\n4.5,0.001,6\n",
        "Export,,\nMade in 2024,,\n,,\nx,y,z\n0.5,-1.25,3\n4.5,0.001,6\n",
        "sep=;\nx;y;z\n0,5;-1,25;3\n4,5;0,001;6\n",
        "0,5\t-1,25\t3\n4,5\t0,001\t6\n",
        "# x y z\n 0.5  -1.25 3\n# more\n 4.5   0.001 6 \n",
        ",0,1,2\n0,0.5,-1.25,3\n1,4.5,0.001,6\n",
        "0,1,2\n0.5,-1.25,3.0\n4.5,0.001,6.0\n",
        "Unnamed: 0,x0,x1,x2,label\n0,0.5,-1.25,3,1\n1,4.5,0.001,6,0\n",
        "\"V1\" \"V2\" \"V3\"\n\"1\" 0.5 -1.25 3\n\"2\" 4.5 0.001 6\n",
        "x1,x10,x2\n0.5,3,-1.25\n4.5,6,0.001\n",
        "[0.5, -1.25, 3]\n[4.5, 0.001, 6]\n",
        "note,year,embedding\n\"a, \"\"b\"\"\nc\",2020,\"[0.5, -1.25, 3]\"\nd,2021,\"[ 4.5  0.001\n 6. ]\"\n",
        "cat\t0.5,-1.25,3\ndog\t4.5,0.001,6\n",
        "2 3\n7 0.5 -1.25 3 \n# 4.5 0.001 6 \n",
        "\" 0.5 -1.25 3\n, 4.5 0.001 6\n",
        "0.5,-1.25,3,cat,2024-01-31\n4.5,0.001,6,big dog,2024-02-01\n",
    ] {
        assert_reads(text, &ReadOptions::default(), None);
    }
}

#[test]
fn every_encoding_gives_the_clean_result() {
    let text = "name,x,y,z\r\ncafé,0.5,-1.25,3\r\nthé,4.5,0.001,6\r\n";
    for mark in ["", "\u{feff}"] {
        for encode in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<u8> = format!("{mark}{text}").encode_utf16().flat_map(encode).collect();
            assert_reads(bytes, &ReadOptions::default(), None);
        }
    }
    assert_reads(text.chars().map(|c| c as u8).collect::<Vec<_>>(), &ReadOptions::default(), None);
}

#[test]
fn a_named_id_column_is_never_a_coordinate() {
    for text in [
        "id,x,y,z\n7,0.5,-1.25,3\n9,4.5,0.001,6\n",
        "x;y;z; ID\n0,5;-1,25;3;7\n4,5;0,001;6;9\n",
        ",id,0,1,2\n0,7,0.5,-1.25,3\n1,9,4.5,0.001,6\n",
        "id,400,410,420\n7,0.5,-1.25,3\n9,4.5,0.001,6\n",
        "# id,x,y,z\n7.0e+00,0.5,-1.25,3\n9.0,4.5,0.001,6\n",
        "id,vector\n7,0.5 -1.25 3\n9,4.5 0.001 6\n",
        "id,vector\n7,[0.5,-1.25,3]\n9,\"{4.5,0.001,6}\"\n",
    ] {
        assert_reads(text, &ReadOptions::default(), Some(&[7, 9]));
        assert_reads(text, &id_column("none"), None);
    }
    let keyed = "doc_id,x,y,z\n7,0.5,-1.25,3\n9,4.5,0.001,6\n";
    assert_reads(keyed, &ReadOptions::default(), None);
    assert_reads(keyed, &id_column("doc_id"), Some(&[7, 9]));
}

#[test]
fn an_ambiguous_table_names_the_option_that_settles_it() {
    let unnamed = "7,0.5,-1.25,3.0\n9,4.5,0.001,6.0\n";
    assert_refused(table(unnamed, &ReadOptions::default()), "--id-column 1");
    assert_reads(unnamed, &id_column("1"), Some(&[7, 9]));
    assert_eq!(table(unnamed, &id_column("none")).unwrap().vectors.dim(), 4);

    let stray = "year,x0,x1,x2\n2020,0.5,-1.25,3\n2021,4.5,0.001,6\n";
    assert_refused(table(stray, &ReadOptions::default()), "--column \"x0:x2\"");
    assert_reads(stray, &column("x0:x2"), None);
    assert_reads(stray, &column("2:4"), None);
}

#[test]
fn damage_is_refused_by_row_and_line() {
    for (text, cause) in [
        ("0.5,x,3\n4,5,6\n", "row 0 (line 1) has \"x\" in column 2"),
        ("o.5,2,3\n4,5,6\n", "row 0 (line 1) has \"o.5\""),
        ("NA,NA\n4,5\n", "row 0 (line 1) has \"NA\""),
        ("x,y\nabc,def\n4,5\n", "row 0 (line 2) has \"abc\""),
        ("1;2;3\n4,5,6\n7,8,9\n1,2,3\n", "row 0 (line 1)"),
        ("1,2\n3,4,5\n6,7,8\n", "row 0 (line 1) has 2 cells"),
        ("x,y\r\n\r\n1,2\r\n3,\r\n", "row 1 (line 4) lacks a value in column 2"),
        ("x,y\n1,2\n\n3,1e39\n", "row 1 (line 4) holds an infinite value"),
        ("nan,nan\n1,2\n", "row 0 (line 1) holds NaN"),
        ("x,y\n1,5%\n2,6%\n", "\"5%\""),
        ("1.5,0.5-\n2.5,0.25-\n", "\"0.5-\""),
        ("id,vector\n1,0.5,0.5\n2,0.5,0.5\n", "line 1 names 2 columns but the rows have 3"),
        ("id,x\n-1,0.5\n", "--id-column none"),
        ("id,x\n1.23457E+15,0.5\n", "lost digits"),
        ("0,1,2\n5,6,7\n", "pandas"),
        ("1.234;2,5\n3;4\n", "another decimal mark"),
        ("1,234\t5\n6\t7\n", "decimals or thousands"),
        ("v\n\"[1, 2]\"\n\"[1, 2, 3]\"\n", "row 1 (line 3) has 3 values"),
        ("v\n[0.1 0.2 ... 0.9]\n", "shortened"),
        ("1,2\n3,\"4\n", "line 2 opens a quote"),
        ("3 2\na 1 2\nb 3 4\n", "promises 3 rows but the file holds 2"),
        ("x,y\n", "no row of numbers"),
        ("1,2\n3,\u{1b}[2J\n", "\\u{1b}[2J"),
    ] {
        assert_refused(table(text, &ReadOptions::default()), cause);
    }
}

#[test]
fn word_vectors_may_have_phrases_and_numerals() {
    let chunk = table("the 1.5 2\n1990 3 4\n. . . 5 6\nof 7 8\n", &ReadOptions::default()).unwrap();
    assert_eq!(floats(&chunk), [1.5, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]);
}

#[test]
fn a_vector_may_span_hundreds_of_lines() {
    let vector = "0.5 1.5 2.5 3.5\n ".repeat(384);
    let chunk = table(format!("id,emb\n7,\"[{vector}]\"\n9,\"[{vector}]\"\n"), &ReadOptions::default()).unwrap();
    assert_eq!((chunk.vectors.dim(), chunk.ids), (1536, Some([7, 9].into())));
}

#[test]
fn limits_hold_and_messages_stay_short() {
    assert_refused(table("1,".repeat(16_385), &ReadOptions::default()), "dimension is 16385");
    assert_refused(table("1,".repeat(100_000), &ReadOptions::default()), "more than 65536 cells");
    assert_refused(table("1".repeat(17 << 20), &ReadOptions::default()), "longer than 16 MiB");
    let long = table(format!("1,2\n3,{}\n", "é".repeat(9999)), &ReadOptions::default());
    assert!(long.unwrap_err().to_string().len() < 400);
}

#[test]
fn rows_stops_before_a_cut_line() {
    assert_reads("0.5,-1.25,3\n4.5,0.001,6\n7,8", &first_rows(2), None);
}
