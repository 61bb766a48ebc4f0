//! `simulate` and `plan` under the trustee policy.

use std::fs;

use ringsum::files::{Format, Tensors};
use serde_json::json;

use crate::scratch::Scratch;
use crate::server::served::integers;

fn write(scratch: &Scratch, client: usize, values: impl Iterator<Item = i32>) -> String {
    let data: Vec<_> = values.flat_map(i32::to_le_bytes).collect();
    let (name, tensors) = (format!("{client}.npy "), Tensors::new(integers(data.len() / 4), data));
    fs::write(scratch.path(name.trim()), tensors.unwrap().to_bytes(Format::Npy).unwrap()).unwrap();
    name
}

fn sums(scratch: &Scratch) -> Vec<i128> {
    Tensors::read(scratch.path("out.npy")).unwrap().iter().flat_map(|t| t.integers()).collect()
}

/// Fills 16 signed bits.
fn value(client: usize, index: usize) -> i32 {
    let odd = (2 * client as u32 + 1).wrapping_mul(0x9e37_79b9);
    ((index as u32 + 1).wrapping_mul(odd) as i32 >> 16).max(-32767)
}

#[test]
fn any_subset_gives_its_exact_weighted_sum_with_one_to_four_trustees() {
    let scratch = Scratch::new();
    let files: String =
        (0..6).map(|c| write(&scratch, c, (0..2500).map(|i| value(c, i)))).collect();
    let weights = [3, 1, 0, 40, 5, 9];
    for (trustees, options, roster) in [
        (1, "", &[0, 1, 3, 4, 5][..]),
        (2, "--scheme ckks --drop 0@cohort", &[1, 3, 4, 5]),
        (3, "--drop 0@finish,1@upload,4@upload", &[0, 3, 5]),
        (4, "--scheme ckks", &[0, 1, 3, 4, 5]),
    ] {
        let round = format!("--policy trustee --trustees {trustees} {options}");
        let report = scratch
            .json(&format!("simulate {files} --sum --weights 3,1,0,40,5,9 --out out.npy {round}"));
        assert_eq!([&report["roster"], &report["trustees"]], [&json!(roster), &json!(trustees)]);
        let sum = |i| roster.iter().map(|&c| i128::from(weights[c] * value(c, i))).sum::<i128>();
        assert!(sums(&scratch).into_iter().eq((0..2500).map(sum)), "{round}");
    }
    let line = format!("simulate {files} --out none.npy --policy trustee");
    scratch.refuse(&format!("{line} --drop 0@upload,1@upload,2@upload,3@upload"), "a sum needs 3");
    scratch.refuse(&format!("{line} --output-client 1"), "no output client");
}

#[test]
fn thirty_two_clients_of_16_bits_upload_at_most_4_bytes_a_value() {
    const VALUES: usize = 200_000;
    let scratch = Scratch::new();
    let files: String =
        (0..32).map(|c| write(&scratch, c, (0..VALUES).map(|i| value(c, i)))).collect();
    let report =
        scratch.json(&format!("simulate {files} --policy trustee --bits 16 --sum --out out.npy"));
    let sum = |index| (0..32).map(|client| i128::from(value(client, index))).sum::<i128>();
    assert!(sums(&scratch).into_iter().eq((0..VALUES).map(sum)));
    let sent = report["upload_bytes"].as_u64().unwrap();
    assert!(sent <= 4 * VALUES as u64, "{sent} bytes");

    let plan =
        scratch.json(&format!("plan --clients 32 --values {VALUES} --policy trustee --bits 16"));
    assert!(
        (sent - 2000..=sent).contains(&plan["upload_bytes"].as_u64().unwrap()),
        "{sent}: {plan}"
    );
}
