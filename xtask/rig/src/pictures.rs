//! Rounds of the example in C, whose model is a picture of each digit and a count of its samples.

use anyhow::{Result, ensure};
use ringsum::files::{Dtype, Layout, TensorInfo};
use ringsum::server::{RoundRequest, RoundStatus};
use ringsum_client::tensors::Values::{F32, I8};
use ringsum_client::tensors::{Metric, Model, Tensor, Tensors, Training};
use ringsum_digits::{CLASSES, Samples};
use xtask::cortex_m::Image;

use crate::device::Device;
use crate::fleet::{self, Fleet, Host, Member};
use crate::training::share;

const PIXELS: usize = 64;
/// The number of clients.
pub const CLIENTS: usize = 4;
/// Every pixel of the model that a round starts from.
pub const GREY: f32 = 0.25;

/// What the example makes of the grey model with one share of the digits.
pub struct Pictures {
    /// How many samples of each digit it has.
    pub counts: [i8; CLASSES],
    /// The pictures, one after another.
    pub pixels: Vec<f32>,
    /// Its metric.
    pub distance: f32,
}

impl Pictures {
    /// Trains as `main.c` does.
    pub fn of(index: usize) -> Self {
        let (mut counts, mut pixels, mut squares) =
            ([0; CLASSES], vec![GREY; CLASSES * PIXELS], 0.0);
        let share = samples(index);
        let samples = Samples::parse(&share).expect("`share` wrote these").iter();
        let total = samples.len() as f32;
        for sample in samples {
            let digit = usize::from(sample.label);
            counts[digit] += 1;
            for (pixel, &ink) in pixels[digit * PIXELS..].iter_mut().zip(sample.pixels) {
                let gap = f32::from(ink) / 16.0 - *pixel;
                (*pixel, squares) = (*pixel + gap / 8.0, squares + gap * gap);
            }
        }
        Self { counts, pixels, distance: squares / total }
    }
}

/// The samples of a client.
pub fn samples(index: usize) -> Vec<u8> {
    share(index, 12)
}

/// A round of the grey model, and that model's bytes.
pub fn request() -> Result<(RoundRequest, Vec<u8>)> {
    let tensor = |name: &str, dtype, shape: &[usize]| TensorInfo {
        name: name.into(),
        dtype,
        shape: shape.into(),
    };
    let tensors = [
        tensor("counts", Dtype::I8, &[CLASSES]),
        tensor("pictures", Dtype::F32, &[CLASSES, PIXELS]),
    ];
    let mut request = fleet::request(&[], CLIENTS)?;
    request.layout = Layout::new(tensors.into())?;
    Ok((request, [vec![0; CLASSES], GREY.to_le_bytes().repeat(CLASSES * PIXELS)].concat()))
}

/// The example on an emulated board, and hosts to go with it.
pub struct Gallery {
    /// The board.
    pub device: Device,
    members: Vec<Member>,
    fleet: Fleet,
}

impl Gallery {
    /// Enrolls the clients, and starts the board.
    pub fn start(fleet: Fleet) -> Result<Self> {
        let enroll = |index| fleet.enroll(format!("c-{index}"), &samples(index));
        let members: Vec<_> = (0..CLIENTS).map(enroll).collect::<Result<_>>()?;
        Ok(Self { device: Device::start(&fleet, &members[0], Image::MPS2_C)?, members, fleet })
    }

    /// Runs a round of differences, with a metric. It fails unless the hosts get the mean of all four
    /// clients, and the board a mean with as much ink. With noise there is no metric, and the mean
    /// must be off from that of the bounded differences by just as much as the noise says.
    pub fn round(&self, change: impl FnOnce(&mut RoundRequest)) -> Result<RoundStatus> {
        let (mut request, model) = request()?;
        (request.options.deltas, request.metrics) = (true, vec!["distance".into()]);
        change(&mut request);
        let noise = request.options.dp_clip.zip(request.options.dp_noise);
        if noise.is_some() {
            request.metrics.clear();
        }
        let all: Vec<_> = (0..CLIENTS).map(Pictures::of).collect();

        let mut held = vec![([0; CLASSES], [0.0; CLASSES * PIXELS]); CLIENTS];
        let mut parts: Vec<_> = (held.iter_mut())
            .map(|(counts, pixels)| {
                let counts = Tensor::i8("counts", &[CLASSES as u64], counts);
                let pictures = Tensor::f32("pictures", &[CLASSES as u64, PIXELS as u64], pixels);
                ([counts, pictures], [Metric::new("distance")], vec![0; model.len()])
            })
            .collect();
        let clients = self.members.iter().zip(&all).zip(&mut parts).skip(1);
        let hosts = clients.map(|((member, own), (tensors, metrics, copy))| {
            let train = move |model: &mut Model| {
                if let Some([I8(counts), F32(pixels)]) = model.get_mut(["counts", "pictures"]) {
                    counts.copy_from_slice(&own.counts);
                    pixels.copy_from_slice(&own.pixels);
                }
                model.report("distance", own.distance);
                Training::Done
            };
            let app = Tensors::new(tensors, train).with_copy(copy).with_metrics(metrics);
            Host { member, app, lost_before: None }
        });
        let status = self.fleet.round(request, model, hosts.collect())?;

        let (counts, pixels) = &held[1];
        match noise {
            Some((bound, multiplier)) => check_noisy(&all, counts, pixels, bound, multiplier)?,
            None => check_exact(&all, counts, pixels, status.metrics["distance"] as f32)?,
        }

        let said = self.device.log.wait_for(&format!("round {}: ", status.round))?;
        let ink = pixels.iter().sum::<f32>().round();
        ensure!(
            said == format!("the fleet's pictures have {ink} pixels of ink"),
            "the board: {said}"
        );
        Ok(status)
    }
}

fn mean(all: &[Pictures], of: impl Fn(&Pictures) -> f32) -> f32 {
    all.iter().map(of).sum::<f32>() / CLIENTS as f32
}

fn check_exact(
    all: &[Pictures],
    counts: &[i8; CLASSES],
    pixels: &[f32],
    distance: f32,
) -> Result<()> {
    let close = |(at, got): (usize, &f32)| (got - mean(all, |own| own.pixels[at])).abs() < 1e-5;
    ensure!(pixels.iter().enumerate().all(close), "the pictures are not the mean");
    let rounded = |digit: usize| mean(all, |own| own.counts[digit].into()).round_ties_even() as i8;
    ensure!(*counts == std::array::from_fn(rounded), "the counts are not the mean");
    ensure!((distance - mean(all, |own| own.distance)).abs() < 1e-4, "the metric is not the mean");
    Ok(())
}

fn check_noisy(
    all: &[Pictures],
    counts: &[i8],
    pixels: &[f32],
    bound: f64,
    multiplier: f64,
) -> Result<()> {
    ensure!(counts == [0; CLASSES], "the counts are not the model's");
    let norm = |own: &Pictures| own.pixels.iter().map(|x| (x - GREY).powi(2)).sum::<f32>().sqrt();
    let bounded =
        |own: &Pictures, at: usize| (own.pixels[at] - GREY) * (bound as f32 / norm(own)).min(1.0);
    let error = |(at, got): (usize, &f32)| (got - GREY - mean(all, |own| bounded(own, at))).powi(2);
    let deviation =
        (pixels.iter().enumerate().map(error).sum::<f32>() / pixels.len() as f32).sqrt();
    // Over 640 values, a fifth is seven standard errors.
    let ratio = f64::from(deviation) / (multiplier * bound / CLIENTS as f64);
    ensure!((0.8..1.2).contains(&ratio), "the mean is off by {ratio} times its noise");
    Ok(())
}
