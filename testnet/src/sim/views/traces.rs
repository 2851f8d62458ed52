//! Synthetic stand-ins for the paper's traces: when each machine is on, and how many packets it logs.

use rand::RngExt;
use trawl_model::Random;

pub(super) const BINS_PER_HOUR: usize = 12;
pub(super) const WEEK_HOURS: usize = 168;
const HOURS: usize = 3 * WEEK_HOURS;
/// The traces begin on a Wednesday at ten, and so does each of their weeks.
pub(super) const FIRST_HOUR: usize = 2 * 24 + 10;
/// The others are servers, or never switched off.
const OFFICE_SHARE: f64 = 0.44;
/// The paper's 5 kbit/s for each machine, at 40 bytes a row.
const MEAN_ROWS_PER_BIN: f64 = 4700.0;
pub(super) const ROW_BYTES: u64 = 40;

/// One machine's three weeks.
pub(super) struct Trace {
    hours_online: Vec<bool>,
    /// For each five minutes, the rows so far in each of the paper's views. The first is the whole table.
    pub(super) totals: Vec<[u64; 3]>,
}

fn is_working_time(hour: usize) -> bool {
    let hour = (FIRST_HOUR + hour) % WEEK_HOURS;
    hour / 24 < 5 && (9..18).contains(&(hour % 24))
}

/// With a mean of one.
fn log_normal(sigma: f64, random: &mut Random) -> f64 {
    let normal = (-2.0 * (1.0 - random.random::<f64>()).ln()).sqrt()
        * (std::f64::consts::TAU * random.random::<f64>()).cos();
    (sigma * normal - sigma * sigma / 2.0).exp()
}

impl Trace {
    pub(super) fn draw(random: &mut Random) -> Self {
        let hours_online = draw_hours(random);
        let (rate, privileged, file_sharing) = (
            MEAN_ROWS_PER_BIN * log_normal(1.0, random),
            random.random_range(0.15..0.55),
            random.random_range(0.05..0.25),
        );
        let (mut totals, mut so_far, mut today) = (Vec::new(), [0; 3], 1.0);
        for bin in 0..HOURS * BINS_PER_HOUR {
            let hour = bin / BINS_PER_HOUR;
            if bin % (24 * BINS_PER_HOUR) == 0 {
                today = log_normal(0.3, random);
            }
            let (by_day, on_the_hour) = (is_working_time(hour), bin % BINS_PER_HOUR == 0);
            let pattern = if by_day { 3.0 } else { 0.25 } + if on_the_hour { 0.5 } else { 0.0 };
            let rows =
                if hours_online[hour] { rate * today * pattern * log_normal(0.8, random) } else { 0.0 };
            let shares = [1.0, privileged, file_sharing * if by_day { 1.3 } else { 0.4 }];
            so_far.iter_mut().zip(shares).for_each(|(total, share)| *total += (rows * share) as u64);
            totals.push(so_far);
        }
        Self { hours_online, totals }
    }

    pub(super) fn is_online(&self, bin: usize) -> bool {
        self.hours_online[bin / BINS_PER_HOUR]
    }
}

/// By the hour, as in the paper's trace.
fn draw_hours(random: &mut Random) -> Vec<bool> {
    let mut week_long = vec![true; FIRST_HOUR + HOURS + WEEK_HOURS];
    if random.random_bool(OFFICE_SHARE) {
        let (arrives, leaves, habit) =
            (random.random_range(7..10), random.random_range(17..20), random.random_range(0.15..0.95));
        let (mut left, mut is_off) = (0, false);
        for day in (0..week_long.len() / 24).filter(|day| day % 7 < 5) {
            if random.random_bool(0.06) {
                continue;
            }
            week_long[left..24 * day + arrives + random.random_range(0..2)].fill(!is_off);
            left = 24 * day + leaves + random.random_range(0..3);
            is_off = random.random_bool(if day % 7 == 4 { (habit + 0.15_f64).min(1.0) } else { habit });
        }
    }
    let mut hours = week_long[FIRST_HOUR..][..HOURS].to_vec();
    // Any machine fails now and then.
    for start in 0..HOURS {
        if random.random_bool(0.003) {
            hours[start..(start + 1 + (4.0 * log_normal(1.0, random)) as usize).min(HOURS)].fill(false);
        }
    }
    hours
}
