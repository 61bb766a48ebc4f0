//! Private, not only right: what the aggregator can compute from the frames of a real round.

use crate::{add_up, decode, engine, looks_uniform};
use ringsum_aggregator::{Finish, Options, Phase, Policy};
use ringsum_client::internals::scheme;
use ringsum_client::internals::secret::{KeySeed, NoiseSeed};
use ringsum_client::internals::wire::Doc;
use ringsum_tests::{Device, Fleet, options};

/// A fleet whose updates are all zeros, so that only the encryption can hide them.
fn zero_fleet(options: &Options) -> Fleet {
    let mut fleet = Fleet::new(1, options);
    for device in &mut fleet.devices {
        device.update_mut().values.fill(0);
    }
    fleet
}

/// A whole round's `d`, less the weights of 1 that are summed in its first coefficient.
fn without_weights(fleet: &Fleet, mut d: Vec<i128>) -> Vec<i128> {
    let delta = fleet.server.round.announcement().terms().params.delta();
    d[0] -= (delta * fleet.devices.len() as u128) as i128;
    d
}

fn sent(device: &Device, doc: Doc) -> (u32, Vec<u8>) {
    (1, device.audit.document(doc))
}

fn noise(device: &Device, seed: &NoiseSeed) -> Vec<i128> {
    let mut noise = vec![0; device.audit.terms().strips() as usize * 32];
    scheme::noise(seed, &device.audit.terms().params, 0, &mut noise);
    noise.into_iter().map(i128::from).collect()
}

#[test]
fn b_and_b_plus_h_look_uniform_for_a_zero_update() {
    for policy in [Policy::Strict, Policy::Resilient] {
        let mut fleet = zero_fleet(&options(4, 5000, |o| o.policy = policy));
        fleet.run().unwrap();
        for device in &fleet.devices {
            let params = &device.audit.terms().params;
            for docs in [&[Doc::Upload][..], &[Doc::Finish], &[Doc::Upload, Doc::Finish]] {
                let sum = add_up(params, docs.iter().map(|&doc| sent(device, doc)));
                assert!(looks_uniform(params, &decode(params, 1, &sum)), "{docs:?}");
            }
        }
    }
}

#[test]
fn a_released_key_does_not_open_its_ciphertext() {
    let mut fleet = zero_fleet(&options(4, 5000, |o| o.finish = Finish::Key));
    fleet.run().unwrap();
    let round = fleet.server.round.announcement();
    let params = &round.terms().params;
    let opened = |devices: &[Device]| {
        let mut engine = engine(round);
        for device in devices {
            engine.add_secret_key(&KeySeed::new(
                device.audit.document(Doc::Finish).try_into().unwrap(),
            ));
        }
        let mut sum = add_up(params, devices.iter().map(|device| sent(device, Doc::Upload)));
        engine.add_product(0, &mut sum);
        decode(params, 1, &sum)
    };
    assert!(
        without_weights(&fleet, opened(&fleet.devices)).iter().all(|noise| noise.abs() <= 4 * 21)
    );
    for some in 1..4 {
        assert!(looks_uniform(params, &opened(&fleet.devices[..some])));
    }
}

#[test]
fn the_noise_left_is_the_fresh_noise_and_nothing_decodes_with_a_share_withheld() {
    let mut fleet = zero_fleet(&options(5, 5000, |_| {}));
    fleet.run_until(Phase::Sum);
    let params = &fleet.server.round.announcement().terms().params;
    let d = |shares: &[Device]| {
        let ciphertexts = fleet.devices.iter().map(|device| sent(device, Doc::Upload));
        let sum = add_up(
            params,
            ciphertexts.chain(shares.iter().map(|device| sent(device, Doc::Finish))),
        );
        decode(params, 1, &sum)
    };
    let summed = |seed: fn(&Device) -> NoiseSeed| {
        let each = fleet.devices.iter().map(|device| noise(device, &seed(device)));
        each.reduce(|sum, noise| sum.iter().zip(noise).map(|(a, b)| a + b).collect()).unwrap()
    };
    let left = without_weights(&fleet, d(&fleet.devices));
    assert_eq!(left, summed(|device| device.oracle().keys().unwrap().fresh_noise()));
    assert_ne!(left, summed(|device| device.oracle().keys().unwrap().noise()));
    assert!(looks_uniform(params, &d(&fleet.devices[1..])));
}

/// Rule 5, from the wire: of all that a client can derive, only its key seed ever leaves it whole.
#[test]
fn rule_5_no_secret_that_leaves_is_or_leads_to_another() {
    let mut fleet = Fleet::new(2, &options(8, 40, |o| o.finish = Finish::Key));
    fleet.silent_from[..2].copy_from_slice(&[Some(Phase::Upload), Some(Phase::Finish)]);
    fleet.run_until(Phase::Sum);
    let wire: Vec<u8> =
        fleet.devices.iter().flat_map(|d| d.audit.sent.values()).flatten().copied().collect();
    let leaves = |secret: &[u8; 32]| wire.windows(32).any(|window| window == secret);
    for (index, device) in fleet.devices.iter().enumerate() {
        let oracle = device.oracle();
        let keys = oracle.keys().unwrap();
        let derive = |keys: &ringsum_client::internals::keys::Keys| {
            [
                *keys.noise().expose(),
                *keys.fresh_noise().expose(),
                *keys.seal_secret().expose(),
                *keys.dealer_seed().expose(),
                *keys.result_key().expose(),
                *keys.mask_secret().expose(),
                *keys.key_seed().expose(),
            ]
        };
        let secrets = derive(keys);
        assert_eq!(
            secrets.map(|secret| leaves(&secret)),
            [false, false, false, false, false, false, index > 1]
        );
        assert_eq!(secrets.iter().collect::<std::collections::BTreeSet<_>>().len(), secrets.len());
        // Each comes straight from the seed on flash, so none is on the path to another.
        let (root, context) =
            (crate::oracle::seed_on(&device.flash), fleet.server.round.announcement().context());
        let labels =
            ["noise", "fresh noise", "seal secret", "dealer", "result", "mask secret", "key seed"];
        assert_eq!(
            secrets,
            labels.map(|label| ringsum_client::internals::keys::hash(label, &[&context.0, &root]))
        );
        assert!(!leaves(&root));
    }
}

#[test]
fn rule_5_a_mask_secret_opens_no_sealed_share_and_a_box_opens_one_way_only() {
    use ringsum_client::internals::secret::SealSecret;
    let mut fleet = Fleet::new(3, &options(3, 1, |_| {}));
    fleet.run_until(Phase::Upload);
    let round = fleet.server.round.announcement();
    let sender = &fleet.devices[0];
    let (from, graph) = (sender.audit.seat.unwrap(), round.terms().graph);
    let to = graph.neighbour(from, 0);
    let receiver =
        fleet.devices.iter().find(|device| device.audit.seat == Some(to)).unwrap().oracle();
    let (keys, shares) = (sender.audit.document(Doc::Keys), sender.audit.document(Doc::Shares));
    let opens = |secret: &[u8; 32], public: &[u8], from, to| {
        let key = round.context().box_key(
            &SealSecret::new(*secret),
            public.try_into().unwrap(),
            from,
            to,
        );
        key.open(0, &shares[..80], &mut [0; 64]).is_some()
    };
    let (seal, mask) =
        (receiver.keys().unwrap().seal_secret(), receiver.keys().unwrap().mask_secret());
    assert!(opens(seal.expose(), &keys[48..], from, to));
    assert!(!opens(seal.expose(), &keys[48..], to, from));
    assert!(!opens(mask.expose(), &keys[48..], from, to));
    assert!(!opens(mask.expose(), &keys[16..48], from, to));
}
