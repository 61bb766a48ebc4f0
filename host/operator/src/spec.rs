//! From a round's policy and model to the [`Spec`] that opens it.

use ringsum_aggregator::Spec;
use ringsum_tensors::{
    files::Tensors,
    update::{Description, MAX_DESCRIPTION, RangeCheck, Schema},
};

use crate::{
    error::Error,
    options::Name,
    planning::Planned,
    policy::{Mode, Plain, Protocol, RoundPolicy, Statistic},
};

impl RoundPolicy<'_> {
    /// What each value of the planned round means, if it has a model or has none.
    pub fn schema(&self, planned: &Planned, has_model: bool) -> Result<Schema, Error> {
        if self.statistic() == Statistic::Deltas && !has_model {
            use Name::Deltas;
            let message =
                format!("{Deltas} averages differences from a model; give one with --model");
            return Err(Deltas.refused(message).into());
        }
        let mut description = Description {
            layout: self.layout.clone(),
            sum: self.statistic() == Statistic::Sum,
            keep_types: self.keep_types || has_model,
            error: self.precision.error,
            compressed: self.precision.compress,
            sent_types: None,
        };
        if let Some(send_as) = self.send_as {
            description.send_as(send_as.into());
        }
        let Planned { plan, clauses, .. } = planned;
        Schema::new(description, plan.encoding(), plan.values(), clauses).map_err(Error::invalid)
    }

    /// The round without the parts that name clients, and the warnings about it and its model. `model`
    /// is empty, or the values' bytes for the layout.
    pub fn spec(
        &self,
        number: u64,
        seats: u32,
        mut model: Vec<u8>,
    ) -> Result<(Spec, Vec<String>), Error> {
        let has_model = !model.is_empty();
        let planned = self.plan(seats)?;
        let schema = self.schema(&planned, has_model)?;
        let mut warnings = Vec::new();
        let mut full_model = Vec::new();
        if has_model {
            let in_model = |problem| Error::Invalid(format!("in the model, {problem}"));
            let tensors = Tensors::new(self.layout.clone(), model).map_err(in_model)?;
            if schema.deltas() {
                tensors.check_finite().map_err(in_model)?;
            }
            warnings = RangeCheck::of_model(&schema, &tensors);
            let copy = rounded_model(&schema, &tensors)?;
            model = tensors.into_parts().1;
            if let Some(copy) = copy {
                full_model = std::mem::replace(&mut model, copy.into_parts().1);
            }
        }
        warnings.extend(self.clamped_weights(has_model));

        let mut spec = Spec::new(number, planned.plan, self.layout.digest());
        for clause in planned.clauses.iter() {
            spec.add_clause(clause).map_err(Error::invalid)?;
        }
        spec.layout = schema.description().to_bytes();
        if spec.layout.len() > MAX_DESCRIPTION {
            let len = spec.layout.len();
            return Err(Error::TooLarge(format!(
                "the names, labels and metadata take {len} bytes, and the limit is {MAX_DESCRIPTION}"
            )));
        }
        spec.model = model;
        spec.full_model = full_model;
        spec.deadlines = self.deadlines.resolve(&spec.plan);
        Ok((spec, warnings))
    }

    /// The warning for a trustee round with trainers, whose weights would be lost unnoticed.
    fn clamped_weights(&self, has_model: bool) -> Option<String> {
        use Name::MaxWeight;

        let Mode::Plain(Plain {
            protocol: Protocol::Trustee(_), max_weight: None, metrics, ..
        }) = self.mode
        else {
            return None;
        };
        (has_model || !metrics.is_empty()).then(|| {
            format!(
                "under trustee a client's weight is clamped to 1 without a word to the server; give \
                 {MaxWeight}, or {MaxWeight} 1 if that is meant"
            )
        })
    }
}

/// The copy that clients get in place of `model`, if the round sends one.
pub fn rounded_model(schema: &Schema, model: &Tensors) -> Result<Option<Tensors>, Error> {
    use Name::SendAs;

    schema.description().rounded(model).map_err(|problem| {
        let advice = format!("{SendAs} bf16 has the range of f32; or leave out {SendAs}");
        Error::Invalid(format!("in the model, {problem}; {advice}"))
    })
}
