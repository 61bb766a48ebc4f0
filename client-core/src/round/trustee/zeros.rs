//! What a device sends in a round with noise when its application has no update (rule 19).

use crate::round::update::Application;
use crate::wire::announcement::Announcement;

/// An application's update, or zeros if it withdrew before it had one. The client reads both in the
/// same passes, so the aggregator cannot tell them apart by the number of steps.
pub(super) struct OrZeros<'a, A> {
    pub app: &'a A,
    pub has_withdrawn: bool,
}

impl<A: Application> Application for OrZeros<'_, A> {
    fn accept(&mut self, _: &Announcement) -> bool {
        false
    }

    #[inline(always)]
    fn weight(&self) -> u32 {
        if self.has_withdrawn { 0 } else { self.app.weight() }
    }

    #[inline(always)]
    fn values(&self, start: usize, out: &mut [i32]) {
        if self.has_withdrawn { out.fill(0) } else { self.app.values(start, out) }
    }

    #[inline(always)]
    fn wide_values(&self, start: usize, out: &mut [i128]) {
        if self.has_withdrawn { out.fill(0) } else { self.app.wide_values(start, out) }
    }

    #[inline(always)]
    fn declines_wide(&self) -> bool {
        self.app.declines_wide()
    }
}
