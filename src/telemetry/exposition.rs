//! Builds the Prometheus text for one scrape.

use std::collections::BTreeMap;

use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

use super::counters::Histogram;

/// The `Content-Type` of a scrape.
pub const METRICS_CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

type Labels<'a> = &'a [(&'a str, &'a str)];

/// The samples of one scrape, grouped by metric name.
#[derive(Default)]
pub struct Exposition {
    families: BTreeMap<&'static str, MetricFamily>,
}

impl Exposition {
    /// Adds a sample of a counter.
    pub fn counter(&mut self, name: &'static str, help: &str, labels: Labels, value: u64) {
        let mut counter = proto::Counter::default();
        counter.set_value(value as f64);
        self.add(name, help, MetricType::COUNTER, labels, |metric| metric.set_counter(counter));
    }

    /// Adds a sample of a gauge.
    pub fn gauge(&mut self, name: &'static str, help: &str, labels: Labels, value: u64) {
        let mut gauge = proto::Gauge::default();
        gauge.set_value(value as f64);
        self.add(name, help, MetricType::GAUGE, labels, |metric| metric.set_gauge(gauge));
    }

    /// The sum of `parts`, which were all observed with `bounds`.
    pub fn histogram<'a>(
        &mut self,
        name: &'static str,
        help: &str,
        labels: Labels,
        bounds: &[u64],
        parts: impl IntoIterator<Item = &'a Histogram>,
    ) {
        let parts: Vec<_> = parts.into_iter().collect();
        let mut count = 0;
        let mut count_up_to = |index: usize| {
            count += parts.iter().map(|part| part.counts[index].get()).sum::<u64>();
            count
        };
        let buckets = bounds.iter().enumerate().map(|(index, bound)| {
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(*bound as f64 / 1e9);
            bucket.set_cumulative_count(count_up_to(index));
            bucket
        });
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(count_up_to(bounds.len()));
        histogram.set_sample_sum(parts.iter().map(|part| part.sum.get() as f64 / 1e9).sum());
        self.add(name, help, MetricType::HISTOGRAM, labels, |metric| {
            metric.set_histogram(histogram)
        });
    }

    /// Encodes the samples, and the process's own metrics.
    pub fn into_text(self) -> String {
        let families: Vec<_> = self.families.into_values().chain(process_metrics()).collect();
        // Encoding fails only for a family with no name or no samples, and there is none.
        prometheus::TextEncoder::new().encode_to_string(&families).unwrap_or_default()
    }

    fn add(
        &mut self,
        name: &'static str,
        help: &str,
        kind: MetricType,
        labels: Labels,
        set_value: impl FnOnce(&mut Metric),
    ) {
        let family = self.families.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(name.into());
            family.set_help(help.into());
            family.set_field_type(kind);
            family
        });
        let pairs = labels.iter().map(|(name, value)| {
            let mut pair = LabelPair::default();
            pair.set_name((*name).into());
            pair.set_value((*value).into());
            pair
        });
        let mut metric = Metric::from_label(pairs.collect());
        set_value(&mut metric);
        family.mut_metric().push(metric);
    }
}

#[cfg(target_os = "linux")]
fn process_metrics() -> Vec<MetricFamily> {
    use prometheus::{core::Collector, process_collector::ProcessCollector};
    ProcessCollector::for_self().collect()
}

#[cfg(not(target_os = "linux"))]
fn process_metrics() -> Vec<MetricFamily> {
    Vec::new()
}
