//! The same model back: order, types, masks, metadata and labels.

use std::fs;

use ringsum::files::{Dtype, Format, Layout, TensorInfo, Tensors};
use serde_json::json;

use super::checkpoint::{THREE, assert_averaged, checkpoint, first_model, values};
use crate::scratch::Scratch;
use crate::server::served::{Served, agent};

#[test]
fn a_model_or_keep_types_gives_every_tensor_back_and_otherwise_a_note_says_so() {
    let scratch = Scratch::new();
    let mean = scratch.put_fleet(&[1, 1, 2]);
    let line = format!("simulate {THREE} --weights 1,1,2 --clip 5000 --bits 32 -o out.safetensors");
    for options in ["--keep-types", "--model start.safetensors", "--keep-types --scheme ckks"] {
        let report = scratch.json(&format!("{line} {options}"));
        let worst = assert_averaged(&scratch.tensors("out.safetensors"), &mean, 2e-6);
        assert!(worst > 0.2 && worst <= report["error_bound"].as_f64().unwrap(), "{report}");
        assert!(report["error_bounds"]["stem.weight"].as_f64().unwrap() < 2e-6);
    }

    let (_, stderr) = scratch.run(&line);
    assert!(
        stderr.contains("\"stem.bn.count\" and 1 more of integers is written as f64")
            && stderr.contains("--keep-types")
    );
    let result = scratch.tensors("out.safetensors");
    assert_eq!(values(&result)["stem.bn.count"], [104.25]);
    assert!(result.layout().order().eq(first_model().layout().order()));
    assert_eq!(result.layout().metadata()["format"], "pt");
}

#[test]
fn a_kept_mean_is_rounded_half_to_even_and_a_sum_beyond_its_type_is_widened() {
    let scratch = Scratch::new();
    for (file, count) in [("a.npz", -3.0), ("b.npz", -2.0)] {
        let value = |name: &str, index| match name {
            "stem.bn.count" => count,
            "mask" => f64::from(index == 3 || (index == 2 && file == "a.npz")),
            _ => 1.0,
        };
        scratch.put(file, &checkpoint(value));
    }
    scratch.run("simulate a.npz a.npz b.npz b.npz --keep-types -o mean.npz");
    let mean = values(&scratch.tensors("mean.npz"));
    assert_eq!((&mean["stem.bn.count"], &mean["mask"]), (&vec![-2.0], &vec![0.0, 0.0, 0.0, 1.0]));

    let (_, stderr) = scratch.run("simulate a.npz b.npz b.npz --keep-types --sum -o sum.npz");
    assert!(
        stderr.contains("\"mask\" at [1, 1] overflows bool, so it is written as i64"),
        "{stderr}"
    );
    assert_eq!(values(&scratch.tensors("sum.npz"))["mask"], [0.0, 0.0, 1.0, 3.0]);
}

#[test]
fn clients_and_operator_get_a_list_of_arrays_in_its_order() {
    let served = Served::new(3);
    let info = |index| TensorInfo { name: format!("arr_{index}"), dtype: Dtype::I8, shape: vec![] };
    let layout = Layout::new((0..12).map(info).collect()).unwrap();
    let model = Tensors::new(layout, (0..12).collect()).unwrap();
    served.put("start.npz", &model);
    let clients = served.clients(0..3, "start.npz --model model-#.npz --out result-#.npz");
    served.run("round open --model start.npz --out result.npz");
    clients.into_iter().for_each(|mut client| drop(client.succeed()));
    for file in ["model-0.npz", "result-1.npz", "result.npz"] {
        assert_eq!(served.tensors(file), model, "{file}");
    }
}

#[test]
fn tables_are_matched_by_their_labels_which_the_result_keeps() {
    let scratch = Scratch::new();
    fs::write(scratch.path("a.csv"), ",w,b\nconv,1.0,2.0\nhead,3.0,4.0\n").unwrap();
    fs::write(scratch.path("b.txt"), "\"b\" \"w\"\n\"head\" 1 0\n\"conv\" 5 4\n").unwrap();
    scratch.run("simulate a.csv a.csv b.txt -o out.csv");
    let written = fs::read_to_string(scratch.path("out.csv")).unwrap();
    assert_eq!(written, ",w,b\nconv,2.0,3.0\nhead,2.0,3.0\n");
    fs::write(scratch.path("c.csv"), ",w,b\nconv,1.0,2.0\ntail,3.0,4.0\n").unwrap();
    scratch.refuse("simulate a.csv a.csv c.csv -o no.csv", "c.csv: row 2 has the label \"tail\"");
}

#[test]
fn the_api_takes_all_of_it_as_json() {
    let served = Served::new(3);
    let mean = served.put_fleet(&[1; 3]);
    let tensor =
        |name, dtype, shape: &[u8]| json!({ "name": name, "dtype": dtype, "shape": shape });
    let request = json!({
        "layout": {
            "tensors": [
                tensor("stem.weight", "f32", &[7, 11]), tensor("stem.bn.running_var", "f32", &[3]),
                tensor("stem.bn.count", "i64", &[]), tensor("head.weight", "bf16", &[5]),
                tensor("unused", "f32", &[0]), tensor("mask", "bool", &[2, 2]),
            ],
            "metadata": { "format": "pt" },
        },
        "options": {
            "deltas": true, "error": 1e-6, "clip": 0.1, "clips": [{ "tensors": "*var", "clip": 50 }],
        },
        "config": { "lr": 0.5 },
    });
    let body = [request.to_string().as_bytes(), b"\n", first_model().data()].concat();
    let (url, token) = (format!("http://{}/v1/rounds", served.api), served.token());
    let post = agent().post(url).header("authorization", format!("Bearer {token}"));
    assert_eq!(post.send(body).unwrap().status(), 201);
    served.clients(0..3, "#.safetensors").iter_mut().for_each(|client| drop(client.succeed()));

    let (mut file, mut bytes) = (served.remote().result(1, Format::Safetensors).unwrap().0, vec![]);
    std::io::copy(&mut file, &mut bytes).unwrap();
    assert_averaged(&Tensors::from_bytes(&bytes, None, 999).unwrap(), &mean, 1e-6);
    assert!(served.status().error_bound.unwrap() <= 1e-6);
}
