//! Compiled programs for the jobs on whole stripes, and the cache that all codes share.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock, PoisonError, RwLock};

use crate::base::Column;
use crate::circuit::{Circuit, Value};
use crate::coupling::Layer;
use crate::kernel::{Place, Program};
use crate::shape::{Band, Shape, members, packed_index, position_of};

/// Room for several dozen plans of the widest coupled code, each of which takes milliseconds to make.
const CACHE_BYTES: usize = 32 << 20;

/// Sets of columns are bit masks. The buffers of a run are the data of every column, then the
/// parity of every column, then the outputs.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Job {
    /// The parities are the outputs.
    Encode,
    /// One output for each column, of which the `wanted` get their data.
    Decode { survivors: u64, wanted: u64 },
    /// The inputs hold only `planes` of the `k + 1` helpers. The outputs are the lost data, if
    /// wanted, and parity.
    Repair {
        lost: usize,
        helpers: u64,
        planes: u64,
        wants_data: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct PlanRequest {
    pub shape: Shape,
    pub job: Job,
    /// The columns whose data is there to be read. The others count as zeros.
    pub bearing: u64,
}

pub(crate) struct CompiledPlan {
    pub bands: Vec<(Range<usize>, Program)>,
}

#[derive(Default)]
struct PlanCache {
    plans: HashMap<PlanRequest, Arc<CompiledPlan>>,
    bytes: usize,
}

impl PlanCache {
    /// Makes room by dropping arbitrary plans, so that a workload which cycles through more of
    /// them than fit still finds some.
    fn insert(&mut self, request: PlanRequest, plan: Arc<CompiledPlan>) {
        self.remove(request);
        self.bytes += plan.memory_bytes();
        while self.bytes > CACHE_BYTES
            && let Some(&victim) = self.plans.keys().next()
        {
            self.remove(victim);
        }
        self.plans.insert(request, plan);
    }

    fn remove(&mut self, request: PlanRequest) {
        if let Some(plan) = self.plans.remove(&request) {
            self.bytes -= plan.memory_bytes();
        }
    }
}

impl PlanRequest {
    /// `layer` is the code that the shape describes.
    pub fn run(self, layer: Layer<'_>, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        thread_local! {
            /// Consecutive stripes use the same plan, and running a small one takes less time than a
            /// cache look-up.
            static LATEST: RefCell<Option<(PlanRequest, Arc<CompiledPlan>)>> = const { RefCell::new(None) };
        }
        LATEST.with_borrow_mut(|latest| {
            latest.take_if(|(request, _)| *request != self);
            let (_, plan) = latest.get_or_insert_with(|| (self, CompiledPlan::get(layer, self)));
            for (bytes, program) in &plan.bands {
                program.run(bytes.clone(), inputs, outputs);
            }
        });
    }
}

impl CompiledPlan {
    pub fn get(layer: Layer<'_>, request: PlanRequest) -> Arc<CompiledPlan> {
        static CACHE: LazyLock<RwLock<PlanCache>> = LazyLock::new(RwLock::default);
        if let Some(plan) = CACHE
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .plans
            .get(&request)
        {
            return plan.clone();
        }
        let bands = Band::all(request.shape.plane_bytes, request.shape.symbol_bytes).map(|band| {
            let mut builder = Builder {
                request,
                stored_symbols: band.stored_symbols,
                circuit: Circuit::default(),
            };
            builder.record(layer);
            (
                band.bytes.clone(),
                builder.circuit.compile(band.bytes.len()),
            )
        });
        let plan = Arc::new(CompiledPlan {
            bands: bands.collect(),
        });
        CACHE
            .write()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(request, plan.clone());
        plan
    }

    fn memory_bytes(&self) -> usize {
        let programs = self.bands.iter().map(|(_, program)| program.memory_bytes());
        size_of::<PlanRequest>() + programs.sum::<usize>()
    }
}

/// The buffers that hold a column, or some planes of it.
#[derive(Clone, Copy)]
struct Buffers {
    data: Option<usize>,
    parity: Option<usize>,
    planes: u64,
}

struct Builder {
    request: PlanRequest,
    stored_symbols: usize,
    circuit: Circuit,
}

impl Builder {
    fn record(&mut self, layer: Layer<'_>) {
        let count = self.request.shape.columns;
        let all = u64::MAX >> (64 - count);
        let whole = |data, parity| Buffers {
            data,
            parity,
            planes: u64::MAX,
        };
        match self.request.job {
            Job::Encode => {
                let mut columns = self.read(0, u64::MAX);
                layer.encode(&mut self.circuit, &mut columns);
                for (index, column) in columns.iter().enumerate() {
                    self.write(column, whole(None, Some(count + index)));
                }
            }
            Job::Decode { survivors, wanted } => {
                let mut columns = self.read(survivors, u64::MAX);
                let lost = Vec::from_iter(members(all & !survivors));
                layer.decode(&mut self.circuit, &mut columns, &lost);
                for index in members(wanted) {
                    self.write(&columns[index], whole(Some(2 * count + index), None));
                }
            }
            Job::Repair {
                lost,
                helpers,
                planes,
                wants_data,
            } => {
                let mut columns = self.read(helpers, planes);
                let unasked = Vec::from_iter(members(all & !helpers & !(1 << lost)));
                layer.repair(&mut self.circuit, &mut columns, lost, &unasked);
                self.write(
                    &columns[lost],
                    whole(wants_data.then_some(2 * count), Some(2 * count + 1)),
                );
            }
        }
    }

    /// Every column, with zeros for all that is not there to be read.
    fn read(&mut self, with_parity: u64, planes: u64) -> Vec<Column> {
        let count = self.request.shape.columns;
        let column = |index: usize| {
            let data = (self.request.bearing >> index & 1 == 1).then_some(index);
            let parity = (with_parity >> index & 1 == 1).then_some(count + index);
            let places = self.places(Buffers {
                data,
                parity,
                planes,
            });
            places
                .into_iter()
                .map(|place| place.map_or(Value::ZERO, |place| self.circuit.input(place)))
                .collect()
        };
        (0..count).map(column).collect()
    }

    fn write(&mut self, column: &[Value], buffers: Buffers) {
        for (place, &value) in self.places(buffers).into_iter().zip(column) {
            if let Some(place) = place {
                self.circuit.output(place, value);
            }
        }
    }

    /// Where each symbol of a column is, if anywhere, in the transform's order.
    fn places(&self, buffers: Buffers) -> Vec<Option<Place>> {
        let shape = self.request.shape;
        let place = |index: usize| {
            let plane = packed_index(buffers.planes, position_of(index / shape.columns))?;
            let symbol = index % shape.columns;
            match symbol.checked_sub(shape.needed) {
                Some(row) => Some(Place::new(
                    buffers.parity?,
                    plane * shape.plane_parity_bytes() + row * shape.symbol_bytes,
                )),
                None if symbol < self.stored_symbols => Some(Place::new(
                    buffers.data?,
                    plane * shape.plane_bytes + symbol * shape.symbol_bytes,
                )),
                None => None,
            }
        };
        (0..shape.planes() * shape.columns).map(place).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Kind;
    use crate::base::Base;

    #[test]
    fn the_cache_stays_within_its_budget() {
        let shape = Shape::new(Kind::Coupled, 12, 10, 64 * 4096).unwrap();
        let layer = Layer {
            base: &Base::new(12, 10),
            rounds: shape.rounds,
        };
        let request = |bearing| PlanRequest {
            shape,
            job: Job::Encode,
            bearing,
        };
        let plan = CompiledPlan::get(layer, request(0xfff));
        let mut cache = PlanCache::default();
        for bearing in 0..0xfff {
            cache.insert(request(bearing), plan.clone());
            assert!(cache.plans.contains_key(&request(bearing)));
            assert!(cache.plans.len() * plan.memory_bytes() <= CACHE_BYTES);
        }
    }
}
