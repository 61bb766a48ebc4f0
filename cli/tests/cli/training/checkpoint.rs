//! A small checkpoint with all that real ones have, and FedAvg in the clear.

use std::collections::BTreeMap;

use ringsum::files::{Dtype, Output, Tensor, TensorInfo, Tensors};

use crate::scratch::Scratch;

/// Each tensor's values, by name.
pub type Values = BTreeMap<String, Vec<f64>>;

/// Not in the order of their names. `mask` is bool.
const TENSORS: [(&str, Dtype, &[usize]); 6] = [
    ("stem.weight", Dtype::F32, &[7, 11]),
    ("stem.bn.running_var", Dtype::F32, &[3]),
    ("stem.bn.count", Dtype::I64, &[]),
    ("head.weight", Dtype::Bf16, &[5]),
    ("unused", Dtype::F32, &[0]),
    ("mask", Dtype::U8, &[2, 2]),
];

/// The checkpoint whose values `value` gives, by name and index.
pub fn checkpoint(mut value: impl FnMut(&str, usize) -> f64) -> Tensors {
    let filled = TENSORS.map(|(name, dtype, shape)| {
        let (info, mut data) =
            (TensorInfo { name: name.into(), dtype, shape: shape.into() }, vec![]);
        assert!((0..info.values()).all(|index| dtype.push_float(value(name, index), &mut data)));
        (info, data)
    });
    let tensors =
        filled.iter().map(|(info, data)| Tensor { info, data, is_mask: info.name == "mask" });
    let (layout, data) = Tensors::gather(&tensors.collect::<Vec<_>>()).unwrap().into_parts();
    Tensors::new(layout.with_metadata([("format".into(), "pt".into())].into()), data).unwrap()
}

pub fn first_model() -> Tensors {
    checkpoint(|name, index| match name {
        "stem.bn.running_var" => [0.9, 901.0, 4000.0][index],
        "stem.bn.count" => 100.0,
        "mask" => (index % 2) as f64,
        _ => (index as f64).sin(),
    })
}

/// What a client makes of a model. It differs with `seed`, and moves no float by 0.05 but a variance.
pub fn train(model: &Tensors, seed: u64) -> Tensors {
    let model = values(model);
    checkpoint(|name, index| {
        let (x, noise) = (model[name][index], (1.0 + seed as f64 * 7.7 + index as f64).sin());
        match name {
            "stem.bn.running_var" => x * (1.0 + 0.01 * noise),
            "stem.bn.count" => x + (3 + seed % 5) as f64,
            "mask" if index == 0 => (seed % 2) as f64,
            "mask" => x,
            _ => x + 0.04 * noise,
        }
    })
}

pub fn values(tensors: &Tensors) -> Values {
    tensors.iter().map(|tensor| (tensor.info.name.clone(), tensor.floats().collect())).collect()
}

/// The weighted mean, in f64.
pub fn fed_avg(updates: &[(Tensors, u32)]) -> Values {
    let total: f64 = updates.iter().map(|(_, weight)| f64::from(*weight)).sum();
    let mut sums = values(&updates[0].0);
    sums.values_mut().flatten().for_each(|sum| *sum = 0.0);
    for (update, weight) in updates {
        let terms = update.iter().flat_map(Tensor::floats);
        sums.values_mut().flatten().zip(terms).for_each(|(sum, x)| *sum += x * f64::from(*weight));
    }
    sums.values_mut().flatten().for_each(|sum| *sum /= total);
    sums
}

/// Checks that `result` is the first model again in all but its values, and that those are `mean`
/// rounded to their types, give or take `bound` in floats. Returns the most that one is off.
#[track_caller]
pub fn assert_averaged(result: &Tensors, mean: &Values, bound: f64) -> f64 {
    assert_eq!(result.layout(), first_model().layout());
    let mut worst = 0.0;
    for tensor in result.iter() {
        for (got, &mean) in tensor.floats().zip(&mean[&tensor.info.name]) {
            let allowed = match tensor.info.dtype {
                Dtype::F32 => bound + mean.abs() * 2f64.powi(-24),
                Dtype::Bf16 => bound + mean.abs() * 2f64.powi(-8),
                _ => (mean.round_ties_even() - mean).abs(),
            };
            assert!((got - mean).abs() <= allowed, "{}: {got} is not {mean}", tensor.info);
            worst = (got - mean).abs().max(worst);
        }
    }
    worst
}

impl Scratch {
    pub fn put(&self, file: &str, tensors: &Tensors) {
        Output::new(self.path(file), &[""; 0]).unwrap().write(tensors).unwrap();
    }

    pub fn tensors(&self, file: &str) -> Tensors {
        Tensors::read(self.path(file)).unwrap()
    }

    /// Writes `start.safetensors`, and `0.safetensors` on, trained from it. Returns their mean.
    pub fn put_fleet(&self, weights: &[u32]) -> Values {
        self.put("start.safetensors", &first_model());
        let updates = (0..).zip(weights).map(|(client, &weight)| {
            let update = train(&first_model(), client);
            self.put(&format!("{client}.safetensors"), &update);
            (update, weight)
        });
        fed_avg(&updates.collect::<Vec<_>>())
    }
}

/// The files of [`Scratch::put_fleet`], for three clients.
pub const THREE: &str = "0.safetensors 1.safetensors 2.safetensors";
