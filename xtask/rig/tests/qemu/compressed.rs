//! Compressed rounds on both machines.

use anyhow::Result;
use rig::firmware::Firmware;
use rig::fleet::{self, Host};
use rig::training::{CLIENTS, Federation, accuracy, share};
use ringsum::options::{Finish, Policy};
use ringsum_client::tensors::Tensors;
use ringsum_digits::{CLASSES, INPUTS, Learner, ONE, Samples, Weights, train};
use xtask::cortex_m::Image;

const ERROR: f64 = 0.02;

/// The mean of what each client makes of a model, in the clear.
fn fed_avg(start: &Weights, shares: &[Samples<'_>]) -> Weights {
    let mut sums = [0.0; CLASSES * INPUTS];
    for &samples in shares {
        let mut model = start.clone();
        train(model.all_mut(), samples);
        sums.iter_mut().zip(model.all()).for_each(|(sum, &weight)| *sum += f64::from(weight));
    }
    let mut mean = Weights::ZERO;
    for (weight, sum) in mean.all_mut().iter_mut().zip(sums) {
        *weight = (sum / shares.len() as f64).round() as i16;
    }
    mean
}

#[test]
fn the_digits_train_as_well_as_in_the_clear_on_under_two_bytes_a_value() -> Result<()> {
    let federation = Federation::start(&[Image::MPS2, Image::MICROBIT_QEMU])?;
    let shares = Vec::from_iter((0..CLIENTS).map(|index| share(index, CLIENTS)));
    let shares = Vec::from_iter(shares.iter().map(|bytes| Samples::parse(bytes).unwrap()));
    let mut request = fleet::request(&[CLASSES, INPUTS], CLIENTS)?;
    request.options.policy = Some(Policy::Strict);
    request.options.finish = Some(Finish::Key);
    request.options.compress = true;
    request.options.error = Some(ERROR);
    let plan = request.parse()?.plan(CLIENTS as u32)?.plan;
    let bytes = plan.upload_bytes() as f64 / (CLASSES * INPUTS) as f64;

    let (mut private, mut plain) = (Weights::ZERO, Weights::ZERO);
    for _ in 0..3 {
        let attached = private.all().iter().flat_map(|&w| (f32::from(w) / ONE).to_le_bytes());
        let mut models = vec![Weights::ZERO; CLIENTS];
        let mut tensors = Vec::from_iter(models.iter_mut().map(|model| [model.tensor()]));
        let clients = federation.members.iter().zip(&shares).zip(&mut tensors);
        let hosts = clients.skip(federation.boards).map(|((member, &samples), tensors)| Host {
            member,
            app: Tensors::new(tensors, Learner::new(samples)),
            lost_before: None,
        });
        let status =
            federation.fleet.round(request.clone(), attached.collect(), hosts.collect())?;
        for device in &federation.devices {
            device.log.wait_for(&format!("round {}: the fleet's model", status.round))?;
        }
        let expected = fed_avg(&private, &shares);
        private = models.swap_remove(federation.boards);
        let off = expected.all().iter().zip(private.all()).map(|(a, b)| a.abs_diff(*b)).max();
        assert!(off <= Some(1 + (ERROR * f64::from(ONE)) as u16), "{off:?}");
        plain = fed_avg(&plain, &shares);
    }
    let (private, plain) = (accuracy(&private), accuracy(&plain));
    let statics = Firmware::get(Image::MICROBIT)?.statics_bytes;
    let ram = statics + federation.devices[1].peak_stack_bytes()?;
    println!("{private:.1}% beside {plain:.1}% on {bytes:.2} bytes a value, in {ram} bytes of RAM");
    assert!(bytes <= 2.0 && private >= 90.0 && private >= plain - 1.5);
    assert!(ram <= 16 * 1024 - 256);
    Ok(())
}
