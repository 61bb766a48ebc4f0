//! An aggregator's end of windows, for the connections in memory.

use ringsum_client::internals::wire::Request;
use ringsum_client::internals::wire::window::Framing;

/// The replies to a frame, from an aggregator that offers windows and answers plain frames with `answer`.
pub fn replies(frame: &[u8], mut answer: impl FnMut(&[u8]) -> Vec<u8>) -> Vec<Vec<u8>> {
    let mut frame = frame.to_vec();
    let (framing, plain) = Framing::strip(&mut frame);
    let request = Request::parse(&frame[plain.clone()]).expect("a device's frames are well formed");
    let (mut replies, mut next) = (Vec::new(), Some(frame[plain].to_vec()));
    while let Some(frame) = next {
        let mut reply = answer(&frame);
        next = framing.next_request(request.round, request.frame, &reply).map(Vec::from);
        replies.extend(framing.prepare_reply(&mut reply).then_some(reply));
    }
    replies
}
