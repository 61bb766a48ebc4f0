use crate::files::tests::assert_refused;
use crate::files::{Format, MAX_VALUES, Problem, Tensor, Tensors};

const VALUES: [f64; 4] = [0.5, -1.25, 1234.5, 0.003];

fn read(text: impl AsRef<[u8]>) -> Result<Tensors, Problem> {
    Tensors::from_bytes(text.as_ref(), Some(Format::Csv), MAX_VALUES)
}

#[track_caller]
fn assert_table(text: impl AsRef<[u8]>, header: &[&str], columns: usize, values: &[f64]) {
    let shown = String::from_utf8_lossy(text.as_ref());
    let table = read(&text).unwrap_or_else(|problem| panic!("{shown:?}: {problem}"));
    assert_eq!(table.layout().header(), header, "{shown:?}");
    assert_eq!(table.layout().tensors()[0].shape, [values.len() / columns, columns], "{shown:?}");
    assert_eq!(table.iter().flat_map(Tensor::floats).collect::<Vec<_>>(), values, "{shown:?}");
}

#[test]
fn delimiters_marks_quotes_and_line_endings() {
    for text in [
        "0.5,-1.25\n1234.5,0.003\n",
        "0.5,-1.25\r\n1234.5,0.003",
        "0.5,-1.25\r1234.5,0.003\r\u{1a}",
        "\n0.5,-1.25\n,\n  \n1234.5,0.003\n\n",
        " 0.5 , -1.25\n1234.5,\t\"0.003\"\n",
        "0.5,-1.25,,\n1234.5,0.003,,\n",
        ",0.5,-1.25\n,1234.5,0.003\n",
        "\"0.5\",\"-1.25\"\n\"1,234.5\",\"0.003\"\n",
        "\"0,5\",\"-1,25\"\n\"1234,5\",\"0,003\"\n",
        "5E-1,-1.25e+00\n+1.2345e3,3e-3\n",
        "0.5\t-1.25\n1234.5\t0.003\n",
        "0,5\t-1,25\n1\u{a0}234,5\t3,00E-03\n",
        "0.5;-1.25\n1234.5;0.003\n",
        "0,5;\u{2212}1,250\n1.234,5;0,003\n",
        "sep=;\r\n0,5;-1,25\r\n1234,5;0,003\r\n",
        "0.5|-1.25\n1234.5|0.003\n",
        "    .5   -1.25\n1234.5   0.003  \n",
        "0,5 -1,25\n1234,5 0,003\n",
        "0.5 -1.25\n# the second layer\n1234.5 0.003\n",
        "Weights after round 3\n\n0.5,-1.25\n1234.5,0.003\n",
    ] {
        assert_table(text, &[], 2, &VALUES);
    }
}

#[test]
fn headers_and_titles() {
    for text in [
        "w,b\n0.5,-1.25\n1234.5,0.003\n",
        "\u{feff}\"w\",\"b\"\n0.5,-1.25\n1234.5,0.003\n",
        "Weights; round 3, client 1\n\nw,b\n0.5,-1.25\n1234.5,0.003\n",
        "Round;3;\n2026-12-18;;\n;;\nw;b;\n0,5;-1,25;\n1234,5;0,003;\n",
        ",w,b\n,0.5,-1.25\n,1234.5,0.003\n",
        "w,b\n-,[kg]\n0.5,-1.25\n1234.5,0.003\n",
        "# w,b\n0.5,-1.25\n1234.5,0.003\n",
        "# w b\n0.5 -1.25\n1234.5 0.003\n",
    ] {
        assert_table(text, &["w", "b"], 2, &VALUES);
    }
    assert_table("\"a,\nb\",0.weight\n1,2\n", &["a,\nb", "0.weight"], 2, &[1.0, 2.0]);
}

#[test]
fn single_columns_and_rows() {
    assert_table("0.5\n-1.25\n1234.5\n0.003\n", &[], 1, &VALUES);
    assert_table("0,5\n-1,25\n1234,5\n0,003\n", &[], 1, &VALUES);
    assert_table("0.5,-1.25,1234.5,0.003", &[], 4, &VALUES);
    assert_table("w\n1,5\n2\n", &["w"], 1, &[1.5, 2.0]);
    assert!(read("Round 3\n1.5\n").unwrap().warning().unwrap().contains("if it is a title"));
    assert_table("sep=;\n1,5\n", &[], 1, &[1.5]);
    assert_table("sep=,\n1,5\n", &[], 2, &[1.0, 5.0]);
    assert_table("1,2,3\n4,5,6\n", &[], 3, &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0]);
}

#[test]
fn the_rest_of_the_file_settles_a_cell_with_two_readings() {
    assert_table("1,234;0,5\n", &[], 2, &[1.234, 0.5]);
    assert_table("1.234;0.5\n", &[], 2, &[1.234, 0.5]);
    assert_table("1.234,2.345\n", &[], 2, &[1.234, 2.345]);
    assert_table("1,234\t2,345.5\n", &[], 2, &[1234.0, 2345.5]);
    assert_table("1.234;2.345,5\n", &[], 2, &[1234.0, 2345.5]);
}

#[test]
fn encodings() {
    let text = "Größe;Höhe\r\n0,5;-1,25\r\n1234,5;0,003\r\n";
    for mark in ["\u{feff}", ""] {
        let marked = format!("{mark}{text}");
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<u8> = marked.encode_utf16().flat_map(order).collect();
            assert_table(bytes, &["Größe", "Höhe"], 2, &VALUES);
        }
        assert_eq!(read(marked).unwrap().warning(), None);
    }
    for (encoding, header) in [
        (encoding_rs::WINDOWS_1252, ["Größe", "Höhe"]),
        (encoding_rs::WINDOWS_1251, ["значение", "смещение"]),
        (encoding_rs::SHIFT_JIS, ["重み", "バイアス"]),
    ] {
        let text = text.replace("Größe;Höhe", &header.join(";"));
        let bytes = encoding.encode(&text).0;
        assert_table(&bytes, &header, 2, &VALUES);
        assert!(read(&bytes).unwrap().warning().unwrap().contains(encoding.name()));
    }
}

#[test]
fn what_is_wrong_is_placed() {
    for (text, expected) in [
        ("a,b,c\r\n1,2,3\r\n\r\n4,,6\r\n", "line 4, column 2: the cell is empty"),
        ("1.5,,3\n4,5,6\n", "line 1, column 2: the cell is empty"),
        ("a,b\n,2.5\n3,4\n", "line 2, column 1: the cell is empty"),
        ("a,b,c\n1,2,3\n4,5,\n", "line 3, column 3: the cell is empty"),
        ("1.5,2\n3,four\n", "line 2, column 2: \"four\" is not a finite number"),
        ("1.5,two\n3,4\n", "line 1, column 2: \"two\" is not a finite number"),
        ("one,2.5\n3,4\n", "line 1, column 1: \"one\" is not a finite number"),
        ("a,b\none,2.5\n3.5,4\n", "line 2, column 1: \"one\" is not a finite number"),
        ("a,b\n1.5,2\na,b\n3,4\n", "line 3, column 1: \"a\""),
        ("Weights\none,2.5\n3.5,4\n", "line 2, column 1: \"one\""),
        (",a,b\n0,0.5,\n1,2.5,3.5\n", "line 2, column 3: the cell is empty"),
        (",a,b\n0,0.5,1.5\n,2.5,3.5\n", "line 3, column 1: the cell is empty"),
        (",a,b\n0,0.5,1.5\n1\n", "line 3 has 0 cell(s), but line 1 has 2"),
        ("NaN\n1.5\n", "line 1, column 1: \"NaN\" is not a finite number"),
        ("1.5x\n1.5\n", "line 1, column 1: \"1.5x\""),
        ("about 0.5\n1.5\n", "line 1, column 1: \"about 0.5\""),
        ("０．５\n1.5\n", "line 1, column 1: \"０．５\""),
        ("0.5\n\"\"\n1.5\n", "line 2, column 1: the cell is empty"),
        (",0.5\n1,1.5\n", "line 1, column 1: the cell is empty"),
        ("1.5\n#N/A\n", "line 2, column 1: \"#N/A\""),
        ("1.5\n-inf\n", "line 2, column 1: \"-inf\""),
        ("1.5\n1e999\n", "line 2, column 1: \"1e999\" is too large"),
        ("1.5,2,3\n4,5", "line 2 has 2 cell(s), but line 1 has 3; fill the row or, if the file"),
        ("1.5,2\n3,4,5\n", "line 2 has 3 cell(s), but line 1 has 2"),
        ("a,b\n1,5,2,5\n", "line 1 names 2 columns, but line 2 has 4"),
        ("a,b\n", "no row of numbers"),
        ("\u{feff}\n", "no row of numbers"),
    ] {
        assert_refused(read(text), expected);
    }
    assert_refused(read(b"\xff\xfe\0\0\x31\0\0\0"), "UTF-32");
    assert_refused(
        Tensors::from_bytes(b"1 2\n3 4\n", None, 3),
        "line 2: the table passes the limit",
    );
}

#[test]
fn what_has_two_readings_is_refused() {
    for (text, expected) in [
        ("1,234\n5,678\n", "line 1: \"1,234\" could be read two ways"),
        ("\n1,5\n", "line 2: \"1,5\" could be read two ways"),
        ("w\n1,234\n", "line 2, column 1: \"1,234\" could be read two ways, as 1.234 or as 1234"),
        ("7;1,234\n", "line 1, column 2: \"1,234\" could be read two ways"),
        ("7;1.234\n", "line 1, column 2: \"1.234\" could be read two ways"),
        ("0.5,\"1,234\"\n", "line 1, column 2: \"1,234\" could be read two ways"),
        ("0,5\t1.234\n", "line 1, column 2: \"1.234\" could be read two ways"),
        ("1,000,000\n", "line 1, column 2: \"000\" could be read two ways"),
        ("0,5;0.5\n", "column 1: \"0,5\" has decimal commas, but line 1, column 2: \"0.5\""),
        (",a,b\n0.5,0.5,1.5\n", "line 1, column 1: the column has no name"),
        ("0,1\n0.5,1.5\n", "line 1 counts 0, 1, ..."),
        ("0,1,2\n7,6,5\n4,4,3\n", "line 1 counts 0, 1, ... and could be read two ways"),
        ("0\n0.5\n-1.0\n", "line 1 is a lone 0 and could be read two ways"),
    ] {
        assert_refused(read(text), expected);
    }
}

#[test]
fn columns_match_by_name_in_any_case_and_order() {
    let round = read("Maß,Bias,gain\n0,0,0\n").unwrap();
    let conformed = |text| {
        let mut table = read(text)?;
        table.conform(round.layout(), "a.csv")?;
        Ok::<Vec<f64>, Problem>(table.iter().flat_map(Tensor::floats).collect())
    };
    for text in ["MASS;bias;Gain\n1;2;3\n", "gain,maß,bias\n3,1,2\n", "1 2 3\n"] {
        assert_eq!(conformed(text).unwrap(), [1.0, 2.0, 3.0]);
    }
    assert_refused(
        conformed("maß,b,gain\n1,2,3\n"),
        "column 2 is named \"b\", but \"Bias\" in a.csv",
    );
}

#[test]
fn a_first_zero_is_a_value_where_pandas_would_not_have_written_the_rest() {
    assert_table("0,1,2\n", &[], 3, &[0.0, 1.0, 2.0]);
    assert_table("0.0\n0.5\n", &[], 1, &[0.0, 0.5]);
    assert_table("0\n0.5\n1\n", &[], 1, &[0.0, 0.5, 1.0]);
    assert_table("0\n7\n", &[], 1, &[0.0, 7.0]);
    assert!(read("0\n7\n").unwrap().warning().unwrap().contains("as a header or as values"));
}

#[test]
fn row_labels_are_kept_and_not_averaged() {
    let numbered = ",0,1\n0,0.5,-1.25\n1,1234.5,0.003\n";
    let from_r = ",V1,V2\n1,0.5,-1.25\n2,1234.5,0.003\n";
    let named = ",w,b\nfirst layer,0.5,-1.25\nlast,1234.5,0.003\n";
    for (text, csv) in [
        (numbered, numbered),
        ("\t0\t1\r\n0\t0.5\t-1.25\r\n1\t1234.5\t0.003\r\n", numbered),
        ("   0  1\n0 0.5 -1.25\n1 1234.5 0.003\n", numbered),
        ("Round 3\n\n;0;1\n0;0,5;-1,25\n1;1234,5;0,003\n", numbered),
        ("\"\",\"V1\",\"V2\"\n\"1\",0.5,-1.25\n\"2\",1234.5,0.003\n", from_r),
        ("\"V1\" \"V2\"\n\"1\" 0.5 -1.25\n\"2\" 1234.5 0.003\n", from_r),
        ("V1\tV2\n1\t0.5\t-1.25\n2\t1234.5\t0.003\n", from_r),
        (named, named),
        ("# Round 3\n,w,b\nfirst layer,0.5,-1.25\nlast,1234.5,0.003\n", named),
        ("w b\none 0,5 -1,25\ntwo 1234,5 0,003\n", ",w,b\none,0.5,-1.25\ntwo,1234.5,0.003\n"),
        (",w,b\n,-,[kg]\nfirst layer,0.5,-1.25\nlast,1234.5,0.003\n", named),
        ("layer,w,b\n0.weight,0.5,-1.25\n0.bias,1234.5,0.003\n", ""),
        ("\"w\" \"b\"\n\"first layer\" 0.5 -1.25\n\"last\" 1234.5 0.003\n", named),
        ("layer,w,b\none,0.5,-1.25\ntwo,1234.5,0.003\n", ""),
        (",2025,2026\none,0.5,-1.25\ntwo,1234.5,0.003\n", ""),
        (",w,b\n7,0.5,-1.25\n'=A1,1234.5,0.003\n", ""),
        (",w,b\n2026-01-01,0.5,-1.25\n2026-01-02,1234.5,0.003\n", ""),
    ] {
        let table = read(text).unwrap_or_else(|problem| panic!("{text:?}: {problem}"));
        assert!(table.iter().flat_map(Tensor::floats).eq(VALUES), "{text:?}");
        let written = String::from_utf8(table.to_bytes(Format::Csv).unwrap()).unwrap();
        assert_eq!(written, if csv.is_empty() { text } else { csv });
        for format in [Format::Csv, Format::Tsv, Format::Text] {
            assert_eq!(
                read(table.to_bytes(format).unwrap()),
                Ok(table.clone()),
                "{text:?} {format:?}"
            );
        }
    }
    assert!(read(",w\na,0.5\nTotal,0.5\n").unwrap().warning().unwrap().contains("labelled Total"));
    assert_table(",0\n0,0.5\n1,1.5\n", &["0"], 1, &[0.5, 1.5]);
    assert_table(",0\n0,7\n1,5\n", &["0"], 1, &[7.0, 5.0]);
}

#[test]
fn rows_match_by_label_in_any_order() {
    let round = read(",w,b\n0,0,0\n1,0,0\n").unwrap();
    let conformed = |text| {
        let mut table = read(text)?;
        table.conform(round.layout(), "a.csv")?;
        Ok::<Vec<f64>, Problem>(table.iter().flat_map(Tensor::floats).collect())
    };
    for text in [",w,b\n0,1,2\n1,3,4\n", ",b,w\n1,4,3\n0,2,1\n", "w,b\n1,2\n3,4\n"] {
        assert_eq!(conformed(text).unwrap(), [1.0, 2.0, 3.0, 4.0]);
    }
    assert_refused(
        conformed(",w,b\n0,1,2\n2,3,4\n"),
        "row 2 has the label \"2\", but \"1\" in a.csv",
    );
    assert_refused(
        conformed(",w,b\n1,1,2\n2,3,4\n"),
        "row 1 has the label \"1\", but \"0\" in a.csv",
    );
}

#[test]
fn a_written_header_stays_text_in_a_spreadsheet() {
    let table = read("=A1+1;-x;@y;'2026;a,é\n0,5;1;2;3;1e-9\n").unwrap();
    let written = String::from_utf8(table.to_bytes(Format::Csv).unwrap()).unwrap();
    assert_eq!(written, "\u{feff}'=A1+1,'-x,'@y,'2026,\"a,é\"\n0.5,1.0,2.0,3.0,1e-9\n");
    for format in [Format::Csv, Format::Tsv, Format::Text] {
        assert_eq!(read(table.to_bytes(format).unwrap()).unwrap(), table);
    }
}

#[test]
fn a_vector_is_written_as_a_column_of_its_exact_values() {
    let written = Tensors::from_f32(&[0.1, -2.0]).unwrap().to_bytes(Format::Text).unwrap();
    assert_table(written, &[], 1, &[0.1_f32.into(), -2.0]);
}
