//! A round by message, whose exchanges reach whichever node the carrier likes.

use ringsum_client::message::Event;

use super::nodes::Cluster;
use crate::server::messages::{carry, device, open, post, records, seal};
use crate::server::peer::{Counts, sums};
use crate::server::served::eventually;
use crate::server::trusted::{Trusted, request};

#[test]
fn any_node_takes_any_message_and_an_upload_counts_once() {
    let (scratch, _trustees, options) = Trusted::prepare(4, 1);
    let mut cluster = Cluster::on(scratch, None, &format!("{options} --http 127.0.0.1:0"));
    open(&cluster.served, &request(), &[]);
    let http = [0, 1, 2].map(|node| cluster.nodes[node].http.clone().unwrap());
    for number in 0..3 {
        let mut device = device(&cluster.served, number);
        let (upload, request) = seal(&http[number], &mut device);
        let cut = records(&upload).split_last().unwrap().1.concat();
        assert_eq!(post(&http[number], &cut).0, 400);
        assert_eq!(cluster.served.status().active as usize, number);
        std::thread::scope(|scope| {
            for other in [1, 2].map(|step| &http[(number + step) % 3]) {
                scope.spawn(|| assert_eq!(post(other, &upload).0, 200));
            }
        });
        // The receipt comes from the node that never had the whole upload.
        carry(&http[number], &mut device, &request);
        assert_eq!(device.events.last(), Some(&Event::Uploaded { round: 1 }));
        assert_eq!(cluster.served.status().active as usize, number + 1);
    }

    // A receipt outlives the node that gave it, and that node's disk.
    let mut last = device(&cluster.served, 3);
    let (upload, request) = seal(&http[0], &mut last);
    carry(&http[1], &mut last, &[upload, request].concat());
    assert_eq!(last.events.last(), Some(&Event::Uploaded { round: 1 }));
    cluster.destroy(1);
    cluster.aim_at(2);
    eventually("the sum", || cluster.served.status().phase.is_over().then_some(()));
    assert_eq!(sums(&cluster.served, 1), Counts::sum(0..4));
}
