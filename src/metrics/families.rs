//! Samples gathered by name, and their text form.

use std::collections::BTreeMap;

use prometheus::TextEncoder;
use prometheus::proto::{
    self, Bucket, Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType,
};

use crate::stats::Histogram;

#[derive(Default)]
pub(super) struct Families(BTreeMap<&'static str, MetricFamily>);

pub(super) struct Family<'a>(&'a mut MetricFamily);

impl Families {
    pub(super) fn gauge(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family(name, help, MetricType::GAUGE)
    }

    pub(super) fn counter(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family(name, help, MetricType::COUNTER)
    }

    pub(super) fn histogram(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family(name, help, MetricType::HISTOGRAM)
    }

    pub(super) fn encode(self) -> String {
        let families: Vec<_> = self.0.into_values().collect();
        // The encoder refuses only a family without a name or without samples, and there is none.
        TextEncoder::new()
            .encode_to_string(&families)
            .unwrap_or_default()
    }

    fn family(&mut self, name: &'static str, help: &str, kind: MetricType) -> Family<'_> {
        Family(self.0.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("ringbolt_{name}"));
            family.set_help(help.to_owned());
            family.set_field_type(kind);
            family
        }))
    }
}

impl Family<'_> {
    pub(super) fn add(self, labels: &[(&str, &str)], value: impl Into<f64>) {
        let mut metric = labelled(labels);
        if self.0.get_field_type() == MetricType::COUNTER {
            let mut counter = Counter::default();
            counter.set_value(value.into());
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value.into());
            metric.set_gauge(gauge);
        }
        self.0.mut_metric().push(metric);
    }

    pub(super) fn add_histogram(self, labels: &[(&str, &str)], observed: &Histogram) {
        let mut total = 0;
        let buckets =
            Histogram::BOUNDS_MICROS
                .iter()
                .zip(observed.counts)
                .map(|(&bound, count)| {
                    total += count;
                    let mut bucket = Bucket::default();
                    bucket.set_upper_bound(bound as f64 / 1e6);
                    bucket.set_cumulative_count(total);
                    bucket
                });
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(observed.counts.iter().sum());
        histogram.set_sample_sum(observed.sum.as_secs_f64());
        let mut metric = labelled(labels);
        metric.set_histogram(histogram);
        self.0.mut_metric().push(metric);
    }
}

fn labelled(labels: &[(&str, &str)]) -> Metric {
    let pairs = labels.iter().map(|&(name, value)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value.to_owned());
        pair
    });
    Metric::from_label(pairs.collect())
}
