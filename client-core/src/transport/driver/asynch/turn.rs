//! What the async drivers share: a turn that ends with its state on flash, and timeouts.

use core::future::poll_fn;
use core::pin::pin;
use core::task::Poll;

use embedded_hal_async::delay::DelayNs;
use rand_core::CryptoRng;

use crate::Participant;
use crate::transport::conversation::{Action, Conversation, Error};
use crate::transport::window::Pacing;

/// What an async driver runs: any [`Participant`], or one on [mirrored](super::Mirrored) flash.
#[expect(private_bounds, reason = "only this crate can say when a message may leave")]
pub trait Durable: Stored {}

impl<T: Stored> Durable for T {}

pub(super) trait Stored {
    type Client: Participant;

    /// Lets `work` advance the client.
    fn lend<T>(&mut self, work: impl FnOnce(&mut Self::Client) -> T) -> T;

    /// Returns once all that the client has written is on flash.
    async fn commit(&mut self) -> Result<(), crate::Error>;

    /// The client has found no page to go on with.
    fn retry_pages(&mut self) {}
}

impl<P: Participant> Stored for P {
    type Client = P;

    fn lend<T>(&mut self, work: impl FnOnce(&mut P) -> T) -> T {
        work(self)
    }

    async fn commit(&mut self) -> Result<(), crate::Error> {
        Ok(())
    }
}

/// Lets other tasks run, and takes a turn. Rule 8: the driver hears of it only when the state that
/// it rests on is stored.
pub(super) async fn take(
    talk: &mut Conversation<'_, impl CryptoRng, impl Pacing>,
    client: &mut impl Durable,
) -> Result<Action, Error> {
    let mut yielded = false;
    poll_fn(|context| {
        if core::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
    let turn = client.lend(|client| talk.turn(client));
    talk.after(client.commit()).await?;
    if let Err(Error::Client(crate::Error::Flash)) = turn {
        client.retry_pages();
    }
    turn
}

/// The result of `work`, unless it takes more than `ms`.
pub(super) async fn within<T>(
    delay: &mut impl DelayNs,
    ms: u32,
    work: impl Future<Output = T>,
) -> Option<T> {
    let (mut work, mut timeout) = (pin!(work), pin!(delay.delay_ms(ms)));
    poll_fn(|context| match work.as_mut().poll(context) {
        Poll::Ready(result) => Poll::Ready(Some(result)),
        Poll::Pending => timeout.as_mut().poll(context).map(|()| None),
    })
    .await
}
