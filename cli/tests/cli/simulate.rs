//! `simulate`: whole rounds, against the same arithmetic done in the clear.

use std::fs;

use ringsum::files::{Dtype, Layout, Output, Tensor, TensorInfo, Tensors};
use serde_json::{Value, json};

use crate::scratch::Scratch;

const EVERYONE: [f64; 8] = [1.0; 8];

/// A tensor's name, type, shape and values.
type Entry<'a> = (&'a str, Dtype, &'a [usize], &'a [f64]);

impl Scratch {
    /// Writes tensors, which are listed in the order of their names.
    fn save(&self, file: &str, entries: &[Entry]) {
        let (mut infos, mut data) = (Vec::new(), Vec::new());
        for &(name, dtype, shape, values) in entries {
            infos.push(TensorInfo { name: name.into(), dtype, shape: shape.into() });
            assert!(values.iter().all(|&value| dtype.push_float(value, &mut data)));
        }
        let tensors = Tensors::new(Layout::new(infos).unwrap(), data).unwrap();
        Output::new(self.path(file), &[""; 0]).unwrap().write(&tensors).unwrap();
    }

    fn vector(&self, file: &str, dtype: Dtype, values: &[f64]) {
        self.save(file, &[("", dtype, &[values.len()], values)]);
    }

    fn load(&self, file: &str) -> Tensors {
        Tensors::read(self.path(file)).unwrap()
    }

    fn values(&self, file: &str) -> Vec<f64> {
        self.load(file).iter().flat_map(Tensor::floats).collect()
    }

    fn dtypes(&self, file: &str) -> Vec<Dtype> {
        self.load(file).iter().map(|tensor| tensor.info.dtype).collect()
    }

    /// Checks that `file` is within the report's bound of `expected`, and returns that bound.
    #[track_caller]
    fn assert_near(&self, file: &str, expected: &[f64], report: &Value) -> f64 {
        let (values, bound) = (self.values(file), report["error_bound"].as_f64().unwrap());
        assert_eq!(values.len(), expected.len());
        for (value, expected) in values.iter().zip(expected) {
            assert!((value - expected).abs() <= bound, "{value} is not {expected} ± {bound}");
        }
        bound
    }

    /// Runs `simulate` on `files` and checks the result against their mean with these weights.
    #[track_caller]
    fn assert_mean(&self, files: &str, options: &str, weights: &[f64]) -> Value {
        let inputs: Vec<Vec<f64>> = files.split(' ').map(|file| self.values(file)).collect();
        let mean = |at: usize| {
            let sum: f64 = inputs.iter().zip(weights).map(|(input, w)| input[at] * w).sum();
            sum / weights.iter().sum::<f64>()
        };
        let report = self.json(&format!("simulate {files} --out out.safetensors {options}"));
        let expected: Vec<f64> = (0..inputs[0].len()).map(mean).collect();
        assert!(self.assert_near("out.safetensors", &expected, &report) < 1e-3);
        report
    }
}

fn samples(extension: &str) -> String {
    (0..8).map(|client| format!("client-{client}.{extension}")).collect::<Vec<_>>().join(" ")
}

#[test]
fn the_samples_average_to_numpys_mean() {
    let scratch = Scratch::new();
    let report = scratch.json(&format!("simulate {} --out out.npy", samples("npy")));
    assert!(scratch.assert_near("out.npy", &scratch.values("mean.npy"), &report) < 1e-5);
    assert_eq!(scratch.load("out.npy").layout(), scratch.load("client-0.npy").layout());
    assert_eq!(
        (&report["roster"], &report["clipped"]),
        (&json!([0, 1, 2, 3, 4, 5, 6, 7]), &json!(0))
    );

    let plan = scratch.json("plan --clients 8 --values 2410");
    let framing = report["upload_bytes"].as_i64().unwrap() - plan["upload_bytes"].as_i64().unwrap();
    assert!((0..2000).contains(&framing), "{framing}");
}

#[test]
fn layers_keep_their_names_and_the_counter_is_not_clipped() {
    let (scratch, files) = (Scratch::new(), samples("safetensors"));
    assert_eq!(scratch.assert_mean(&files, "", &EVERYONE)["clipped"], 0);
    let dtypes = [Dtype::F64, Dtype::F32, Dtype::F32, Dtype::F32, Dtype::F32];
    let expected = scratch.load("client-0.safetensors").layout().retyped(&dtypes);
    assert_eq!(scratch.load("out.safetensors").layout(), &expected);

    let seen: f64 = files.split(' ').map(|file| scratch.values(file)[0]).sum();
    assert_eq!(scratch.values("out.safetensors")[0], seen / 8.0);
    for scheme in ["bfv", "ckks"] {
        scratch.run(&format!("simulate {files} --out sum.npz --sum --scheme {scheme}"));
        assert_eq!(
            (scratch.dtypes("sum.npz")[0], scratch.values("sum.npz")[0]),
            (Dtype::I64, seen)
        );
    }
}

#[test]
fn every_mode_gives_the_mean() {
    let scratch = Scratch::new();
    for options in [
        "--scheme ckks",
        "--policy strict",
        "--finish key",
        "--precompute",
        "--precompute --finish key",
        "--output-client 3",
        "--output-client 0 --finish key --policy strict",
        "--bits 40",
    ] {
        scratch.assert_mean(&samples("npy"), options, &EVERYONE);
    }
}

#[test]
fn every_preset_gives_the_mean() {
    let scratch = Scratch::new();
    for (preset, q_bits) in [(1, 42), (2, 42), (3, 92), (4, 92)] {
        let options = format!("--preset paper-{preset}");
        let report = scratch.assert_mean(&samples("safetensors"), &options, &EVERYONE);
        assert_eq!(report["q_bits"], q_bits);
    }
}

#[test]
fn private_and_public_weights() {
    let scratch = Scratch::new();
    let three = "client-0.safetensors client-1.safetensors client-2.safetensors";
    for options in ["--weights", "--policy strict --public-weights", "--scheme ckks --weights"] {
        let report = scratch.assert_mean(three, &format!("{options} 1,10,1000"), &[1.0, 10.0, 1e3]);
        assert_eq!(report["total_weight"], 1011);
    }
    let alone = format!("simulate {three} --weights 0,0,7 --out alone.npy");
    scratch.refuse(&alone, "only 1 of these have a weight above 0");
    let weights = [0.0, 0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 2.0];
    let report = scratch.assert_mean(&samples("npy"), "--weights 0,0,1,0,1,0,0,2", &weights);
    assert_eq!(report["roster"], serde_json::json!([2, 4, 7]));
    scratch.assert_mean(
        &format!("{three} client-3.safetensors"),
        "--weights 0,1,1,1",
        &[0.0, 1.0, 1.0, 1.0],
    );
    let options = "--policy strict --public-weights 1,2,3,4,5,6,7,8 --drop 1@upload";
    scratch.assert_mean(&samples("npy"), options, &[1.0, 0.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]);
}

#[test]
fn the_largest_weights_on_the_largest_values_do_not_wrap() {
    let (scratch, top) = (Scratch::new(), f64::from(1 << 21));
    let counts = [top - 1.0, -top];
    scratch
        .save("a.npz", &[("n", Dtype::I32, &[2], &counts), ("w", Dtype::F32, &[2], &[8.0, -8.0])]);
    let (files, weights) = (["a.npz"; 10].join(" "), ["60000"; 10].join(","));
    scratch.run(&format!("simulate {files} --weights {weights} --out out.npz"));
    assert_eq!(scratch.values("out.npz"), [top - 1.0, -top, 8.0, -8.0]);
    scratch.run(&format!("simulate {files} --weights {weights} --out out.npz --sum"));
    assert_eq!(scratch.values("out.npz"), [top - 1.0, -top, 8.0, -8.0].map(|x| x * 600_000.0));
}

#[test]
fn a_client_lost_before_its_upload_is_left_out_and_one_lost_after_it_counts() {
    let (scratch, files) = (Scratch::new(), samples("npy"));
    for finish in ["share", "key", "share --output-client 7"] {
        let options = format!("--drop 0@cohort,5@upload --finish {finish}");
        let report =
            scratch.assert_mean(&files, &options, &[0.0, 1.0, 1.0, 1.0, 1.0, 0.0, 1.0, 1.0]);
        assert_eq!(report["roster"], json!([1, 2, 3, 4, 6, 7]));
        scratch.assert_mean(
            &files,
            &format!("--drop 0@finish,5@finish --finish {finish}"),
            &EVERYONE,
        );
    }
}

#[test]
fn one_loss_too_many_aborts_and_says_why() {
    let scratch = Scratch::new();
    let refuse = |options: &str, expected| {
        scratch.refuse(&format!("simulate {} --out out.npy {options}", samples("npy")), expected);
    };
    for phase in ["cohort", "upload", "finish"] {
        // Eight clients have a threshold of five.
        let drops: Vec<String> = (0..4).map(|client| format!("{client}@{phase}")).collect();
        refuse(&format!("--drop {}", drops.join(",")), "aborted: too many clients were lost");
        refuse(&format!("--output-client 2 --drop 2@{phase}"), "the output client was lost");
    }
    refuse("--policy strict --drop 2@finish", "a strict round cannot recover");
    refuse("--min-roster 8 --drop 2@upload", "a sum needs 8");
}

#[test]
fn sixteen_bits_with_key_finish_upload_at_most_four_bytes_a_value() {
    const VALUES: usize = 100_000;
    let scratch = Scratch::new();
    let values: Vec<f64> = (0..VALUES).map(|index| (index as f64).sin()).collect();
    scratch.vector("a.npy", Dtype::F32, &values);
    let report =
        scratch.assert_mean(&["a.npy"; 32].join(" "), "--bits 16 --finish key", &[1.0; 32]);
    assert!(report["upload_bytes"].as_u64().unwrap() <= 4 * VALUES as u64, "{report}");
}

#[test]
fn values_beyond_the_clip_are_counted_in_a_warning() {
    let scratch = Scratch::new();
    scratch.vector("a.npy", Dtype::F64, &[1e300, -2.5, 2.0]);
    scratch.vector("b.npy", Dtype::F64, &[0.5, 1.0, -1.0]);
    let (stdout, stderr) = scratch.run("simulate a.npy b.npy b.npy --out out.npy --clip 2 --json");
    assert_eq!(stderr, "warning: a.npy: 2 value(s) clipped to ±2; a larger --clip keeps them\n");
    let report: Value = serde_json::from_str(&stdout).unwrap();
    assert_eq!(report["clipped"], 2);
    scratch.assert_near("out.npy", &[1.0, 0.0, 0.0], &report);
}

#[test]
fn odd_shapes_and_lengths_around_a_block() {
    let scratch = Scratch::new();
    let n = scratch.json("plan --clients 3 --values 2048")["n"].as_u64().unwrap() as usize;
    for shape in [&[][..], &[1], &[0], &[2, 0], &[n - 2], &[n - 1], &[n], &[n + 1]] {
        for (client, file) in ["a.npy", "b.npy", "c.npy"].into_iter().enumerate() {
            let indices = 0..shape.iter().product();
            let values: Vec<f64> =
                indices.map(|i: usize| ((3 * i + client) as f64).cos()).collect();
            scratch.save(file, &[("", Dtype::F64, shape, &values)]);
        }
        scratch.assert_mean("a.npy b.npy c.npy", "", &[1.0; 3]);
        assert_eq!(scratch.load("out.safetensors").layout().tensors()[0].shape, shape);
    }
}

#[test]
fn mixed_types_keep_their_places_and_the_bound_covers_their_rounding() {
    let scratch = Scratch::new();
    for (file, x) in [("a.safetensors", 7.0), ("b.safetensors", 0.5)] {
        let entries: [Entry; 5] = [
            ("a", Dtype::Bf16, &[1], &[x]),
            ("b", Dtype::F32, &[0], &[]),
            ("c", Dtype::U8, &[2], &[255.0, 2.0 * x]),
            ("d", Dtype::F16, &[33], &[x; 33]),
            ("e", Dtype::F64, &[0], &[]),
        ];
        scratch.save(file, &entries);
    }
    let report =
        scratch.json("simulate a.safetensors b.safetensors b.safetensors -o out.safetensors");
    let expected = [&[8.0 / 3.0, 255.0, 16.0 / 3.0][..], &[8.0 / 3.0; 33]].concat();
    // Between 2 and 4, bf16 has steps of 2^-6.
    assert!((1e-3..2f64.powi(-7)).contains(&scratch.assert_near(
        "out.safetensors",
        &expected,
        &report
    )));
    let dtypes = [Dtype::Bf16, Dtype::F32, Dtype::F64, Dtype::F16, Dtype::F64];
    assert_eq!(scratch.dtypes("out.safetensors"), dtypes);
}

#[test]
fn integers_are_exact_or_refused_with_the_bits_they_need() {
    let (scratch, large) = (Scratch::new(), 2f64.powi(52) + 1.0);
    scratch.vector("a.npy", Dtype::I32, &[1e9, -3.0]);
    scratch.vector("b.npy", Dtype::I64, &[7.0, -large]);
    let line = "simulate a.npy b.npy b.npy --out out.npy --sum";
    scratch.refuse(line, "b.npy: the array at [1] is an integer of 54 signed bits");
    scratch.refuse(&format!("{line} --bits 53"), "it needs --bits 54");
    assert_eq!(scratch.json(&format!("{line} --bits 54"))["error_bound"], 0.0);
    let sums: Vec<i128> = scratch.load("out.npy").iter().flat_map(Tensor::integers).collect();
    assert_eq!(sums, [1_000_000_014, -(1 << 53) - 5]);
}

#[test]
fn a_sum_beyond_its_type_is_widened_or_refused() {
    let scratch = Scratch::new();
    scratch.vector("half.npy", Dtype::F16, &[1.0, -2.0, 8.0, 3.0]);
    let line = "simulate half.npy half.npy half.npy --weights 5000,4999,1 --sum --out out.npy";
    assert!(
        scratch.run(line).1.contains("the array at [2] overflows f16, so it is written as f32")
    );
    assert_eq!(scratch.dtypes("out.npy"), [Dtype::F32]);
    assert_eq!(scratch.values("out.npy"), [1e4, -2e4, 8e4, 3e4]);

    scratch.vector("long.npy", Dtype::I64, &[2f64.powi(62)]);
    let line = "simulate long.npy long.npy long.npy --bits 64 --sum --out sum.npy";
    scratch.refuse(line, "sums to 13835058055282163712, which i64 cannot hold");
}

#[test]
fn clients_may_each_use_another_form() {
    let scratch = Scratch::new();
    scratch.save("a.npz", &[("table", Dtype::F16, &[2, 2], &[1.0, 2.0, 3.0, 4.0])]);
    fs::write(scratch.path("b.csv"), "Round 3\r\n\r\nGain;=Bias\r\n0,5;1\r\n1,5;2\r\n").unwrap();
    let utf16 =
        "\u{feff}=BIAS\tgain\n0\t1.5\n-3\t1.5E0\n".encode_utf16().flat_map(u16::to_le_bytes);
    fs::write(scratch.path("c.txt"), utf16.collect::<Vec<u8>>()).unwrap();
    scratch.run("simulate a.npz b.csv c.txt --out out.csv");
    assert_eq!(
        fs::read_to_string(scratch.path("out.csv")).unwrap(),
        "Gain,'=Bias\n1.0,1.0\n2.0,1.0\n"
    );
}

#[test]
fn bad_files_are_refused_by_name_and_place() {
    let scratch = Scratch::new();
    let mut nan = fs::read(scratch.path("client-2.npy")).unwrap();
    nan[128 + 4 * 17..][..4].copy_from_slice(&f32::NAN.to_le_bytes());
    fs::write(scratch.path("nan.npy"), &nan).unwrap();
    fs::write(scratch.path("cut.npy"), &nan[..1000]).unwrap();
    fs::write(scratch.path("inf.csv"), "0.5\ninf\n").unwrap();
    scratch.vector("short.npy", Dtype::F32, &[0.0; 2409]);
    for (file, expected) in [
        ("nan.npy", "the array at [17] is NaN"),
        ("inf.csv", "line 2, column 1: \"inf\" is not a finite number"),
        ("cut.npy", "the shape (2410,) needs 9640 bytes, but 872 follow"),
        ("short.npy", "the array has the shape (2409,), but (2410,) in client-0.npy"),
        ("client-2.safetensors", "it has 5 tensor(s), but client-0.npy has 1"),
        ("absent.npy", "there is no such file"),
    ] {
        let line = format!("simulate client-0.npy client-1.npy {file} --out out.npy");
        scratch.refuse(&line, &format!("error: {file}: {expected}"));
    }
}

#[test]
fn bad_options_are_refused_with_the_cause() {
    let scratch = Scratch::new();
    let three = "simulate client-0.npy client-1.npy client-2.npy";
    for (options, expected) in [
        ("--clip 0", "--clip must be a positive number"),
        ("--clip -1", "--clip must be a positive number"),
        ("--clip nan", "--clip must be a positive number"),
        ("--bits 1", "--bits must be from 2"),
        ("--weights 0,0,0", "all weights are zero"),
        ("--weights 1,2", "--weights has 2 weights, but there are 3 files"),
        ("--weights -1,2,3", "a weight is a whole number"),
        ("--weights 0.2,0.3,0.5", "a weight is a whole number"),
        ("--weights 1,1,1,0 --drop 0@upload client-3.npy", "too many clients were lost"),
        ("--weights 0,1,1,1 --output-client 0 client-3.npy", "keeps it off the roster"),
        ("--public-weights 1,2,3", "public weights need --policy strict"),
        ("--public-weights 1,2,3 --policy strict --finish key", "and --finish share"),
        ("--public-weights 1,0,3 --policy strict", "the public weight 0 has no inverse"),
        ("--output-client 3", "--output-client names client 3, but the clients are 0 to 2"),
        ("--drop 3@upload", "--drop names client 3"),
        ("--drop 1@upload,1@finish", "names client 1 twice"),
        ("--drop 1@join", "write I@PHASE"),
    ] {
        scratch.refuse(&format!("{three} --out out.npy {options}"), expected);
    }
    scratch.refuse("simulate client-0.npy client-1.npy --out out.npy", "at least 3 clients");
    scratch.refuse(&format!("{three} --out ./client-1.npy"), "it is also an input");
    scratch.refuse(&format!("simulate {} --out out.npy", samples("safetensors")), "use .npz");
}
