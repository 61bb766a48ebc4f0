//! Federated training on the digits, with the application's own trainer on devices and hosts.
//!
//! The data is the test set of "Optical Recognition of Handwritten Digits" (E. Alpaydin and
//! C. Kaynak, UCI Machine Learning Repository), as the `smartcore` crate ships it.

use anyhow::{Context, Result, ensure};
use ringsum::options::Preset;
use ringsum::server::RoundStatus;
use ringsum_aggregator::Phase;
use ringsum_client::tensors::Tensors;
use ringsum_digits::{CLASSES, INPUTS, Learner, ONE, Sample, Samples, Weights, correct, train};
use xtask::cortex_m::Image;

use crate::device::{Cut, Device};
use crate::firmware::Firmware;
use crate::fleet::{self, Fleet, Host, Member};

/// Six values of 14 bits are what `n = 1024`, and so a micro:bit, can sum.
pub const CLIENTS: usize = 6;
const BITS: u32 = 14;
const LIMIT: f64 = (1 << (BITS - 1)) as f64;
/// The range of a weight.
const CLIP: f64 = 8.0;
/// Every fifth digit is held out from training.
const HELD_OUT: usize = 5;

/// One of `shares` equal shares of the training digits, as a device's flash holds it.
pub fn share(index: usize, shares: usize) -> Vec<u8> {
    digits(|i| i % HELD_OUT != 0 && (i - i / HELD_OUT - 1) % shares == index)
}

/// The percentage of the held-out digits that a model reads right.
pub fn accuracy(model: &Weights) -> f64 {
    let held_out = digits(|i| i % HELD_OUT == 0);
    let held_out = samples(&held_out);
    100.0 * correct(model.all(), held_out) as f64 / held_out.iter().len() as f64
}

fn digits(chosen: impl Fn(usize) -> bool) -> Vec<u8> {
    let set = smartcore::dataset::digits::load_dataset();
    let pixels: Vec<u8> = set.data.iter().map(|&ink| ink as u8).collect();
    let all = pixels.as_chunks().0.iter().zip(&set.target).enumerate();
    let sample = |(_, (pixels, &label))| Sample { label: label as u8, pixels };
    Samples::emit(&all.filter(|&(i, _)| chosen(i)).map(sample).collect::<Vec<_>>()).collect()
}

fn samples(bytes: &[u8]) -> Samples<'_> {
    Samples::parse(bytes).expect("`digits` wrote these")
}

/// How to run one round.
#[derive(Clone, Default)]
pub struct Setting {
    /// The preset, in place of `n = 1024`.
    pub preset: Option<Preset>,
    /// The phases before which the last host, the one before it, and so on, are lost.
    pub losses: Vec<Phase>,
    /// Whether the first host is an output client.
    pub hidden: bool,
}

/// Six clients, the first of them devices, and the model that they have reached.
pub struct Federation {
    /// The emulated devices.
    pub devices: Vec<Device>,
    /// Every client.
    pub members: Vec<Member>,
    /// How many of the members are boards.
    pub boards: usize,
    /// The result of the private rounds.
    pub model: Weights,
    /// What plain averaging over the same rosters has reached.
    pub plain: Weights,
    shares: Vec<Vec<u8>>,
    /// The server.
    pub fleet: Fleet,
}

impl Federation {
    /// Starts a server, and a device for each image.
    pub fn start(images: &[Image]) -> Result<Self> {
        let mut federation = Self::enroll(Fleet::start()?, images)?;
        for (member, &image) in federation.members.iter().zip(images) {
            federation.devices.push(Device::start(&federation.fleet, member, image)?);
        }
        Ok(federation)
    }

    /// Starts a server and its trustee. The first members are boards for these images, and are
    /// switched off.
    pub fn with_trustee(images: &[Image]) -> Result<Self> {
        // They are built now, before any deadline runs.
        images.iter().try_for_each(|&image| Firmware::get(image).map(drop))?;
        Self::enroll(Fleet::with_trustee()?, images)
    }

    /// Switches one of those on, and waits until it has uploaded. Dropping it switches it off.
    pub fn visit(&self, board: usize, image: Image, cuts: Vec<Cut>) -> Result<Device> {
        let device = Device::with_cuts(&self.fleet, &self.members[board], image, cuts)?;
        device.log.wait_for("uploaded in round ").map(|_| device)
    }

    fn enroll(fleet: Fleet, images: &[Image]) -> Result<Self> {
        let shares: Vec<_> = (0..CLIENTS).map(|index| share(index, CLIENTS)).collect();
        let enroll = |(index, samples): (usize, &Vec<u8>)| {
            let kind = images.get(index).and_then(|image| image.machine).unwrap_or("host");
            fleet.enroll(format!("{}-{index}", kind.trim_end_matches("-an386")), samples)
        };
        let members: Vec<_> = shares.iter().enumerate().map(enroll).collect::<Result<_>>()?;
        let (model, plain, boards) = (Weights::ZERO, Weights::ZERO, images.len());
        Ok(Self { devices: Vec::new(), members, boards, model, plain, shares, fleet })
    }

    /// Runs a round, and waits until every device has ended it. It fails unless the sum is exactly
    /// that of the updates on the roster, which the host works out for itself. In a hidden round,
    /// whose sum the server never sees, it checks the mean that the output client has.
    pub fn round(&mut self, setting: &Setting) -> Result<RoundStatus> {
        self.finish(self.open(setting)?, setting)
    }

    /// The first half of a [round](Self::round): it opens one, and returns its number.
    pub fn open(&self, setting: &Setting) -> Result<u64> {
        let mut request = fleet::request(&[CLASSES, INPUTS], CLIENTS)?;
        let options = &mut request.options;
        (options.clip, options.bits, options.preset) = (Some(CLIP), Some(BITS), setting.preset);
        options.lost = Some(0.4);
        request.output_client = setting.hidden.then(|| self.members[self.boards].name.clone());
        let weights = self.model.all().iter().filter(|_| !setting.hidden);
        let attached = weights.flat_map(|&w| (f32::from(w) / ONE).to_le_bytes()).collect();
        self.fleet.open(request, attached)
    }

    /// The second half, in which the hosts take part.
    pub fn finish(&mut self, round: u64, setting: &Setting) -> Result<RoundStatus> {
        let mut models = vec![self.model.clone(); CLIENTS];
        let mut tensors: Vec<_> = models.iter_mut().map(|model| [model.tensor()]).collect();
        let clients = self.members.iter().zip(&self.shares).zip(&mut tensors);
        let hosts =
            clients.skip(self.boards).rev().enumerate().map(|(i, ((member, share), tensors))| {
                let app = Tensors::new(tensors, Learner::new(samples(share))).resumed();
                Host { member, app, lost_before: setting.losses.get(i).copied() }
            });
        let status = self.fleet.finish(round, hosts.collect())?;
        for device in &self.devices {
            device.log.wait_for(&format!("round {}: ", status.round))?;
        }
        let result = models.swap_remove(self.boards);
        self.advance(&status, result).with_context(|| format!("in round {}", status.round))?;
        Ok(status)
    }

    fn advance(&mut self, status: &RoundStatus, result: Weights) -> Result<()> {
        let sums = self.sums(&self.model, status, plaintext);
        let exact = status.output_client.is_some() || self.fleet.sums(status.round)? == sums;
        ensure!(exact, "the sum is not that of the roster's updates");
        let clients = status.roster.len() as f64;
        let mean = scaled(&sums, CLIP * f64::from(ONE) / (LIMIT * clients));
        // A learner's mean passes through f32, so a tie may round the other way.
        let close = mean.all().iter().zip(result.all()).all(|(a, b)| a.abs_diff(*b) <= 1);
        ensure!(close, "a client's mean is not that of the roster's updates");
        self.model = result;
        self.plain = scaled(&self.sums(&self.plain, status, i32::from), 1.0 / clients);
        Ok(())
    }

    /// Trains `start` on each share of the roster, and adds up the encoded weights.
    fn sums(&self, start: &Weights, status: &RoundStatus, encode: fn(i16) -> i32) -> Vec<i128> {
        let mut sums = vec![0; CLASSES * INPUTS];
        for (member, share) in self.members.iter().zip(&self.shares) {
            if status.roster.contains(&member.name) {
                let mut model = start.clone();
                train(model.all_mut(), samples(share));
                for (sum, &weight) in sums.iter_mut().zip(model.all()) {
                    *sum += i128::from(encode(weight));
                }
            }
        }
        sums
    }
}

fn plaintext(weight: i16) -> i32 {
    (f64::from(weight) / f64::from(ONE) * LIMIT / CLIP).round() as i32
}

fn scaled(sums: &[i128], scale: f64) -> Weights {
    let mut model = Weights::ZERO;
    for (weight, &sum) in model.all_mut().iter_mut().zip(sums) {
        *weight = (sum as f64 * scale).round() as i16;
    }
    model
}
