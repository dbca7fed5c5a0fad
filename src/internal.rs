//! What the command line and the Python package need beyond the public API. Any release may change it.

pub mod batch {
    pub use crate::batch::{members_of, one_run_of, run, usual_folder, with_spare_copies, write_results};
}

pub mod config {
    pub use crate::config::{
        Config, Device, EngineKind, ForeignLayer, PRESETS, Purpose, Settings, built_in, built_in_configs,
        diagnosis, numerics_name, parse_assignment, stored_table, sweep,
    };
}

pub mod data {
    pub use crate::data::{Request, Split, View, open, survey};
}

pub mod engine {
    pub use crate::engine::{
        ARITHMETIC_VERSION, CudaMemory, Engine, Foreign, Stream, SummedAxis, compared, cpu,
    };
}

pub mod format {
    pub use crate::format::{
        Accumulator, AnyFormat, BlockFormat, Format, NAMED, NAMED_BLOCKS, ScaleKind, power_of_two,
    };
}

pub mod metrics {
    pub use crate::metrics::fid;
}

pub mod models {
    pub use crate::models::{Flag, KINDS, ModelKind, Pretrained, inception};
}

pub mod narrowing {
    pub use crate::narrowing::{Narrowing, Request, Waiting};
}

pub mod nn {
    pub use crate::nn::Architecture;
}

pub mod quant {
    pub use crate::quant::{
        Cast, Choice, LayerKind, LogOptions, OperandKind, PastWrite, ProductKind, ProductLayer, ProductPlan,
        Role, SiteName,
    };
}

pub mod report {
    pub use crate::report::narrowing::check_narrowing_folder;
    pub use crate::report::{
        Baseline, Options, check_diagnosis_folder, check_sweep_folder, describe_counts, usual_folder,
        write_counts, write_curves, write_diagnosis, write_report, write_summary,
    };
}

pub mod selftest {
    pub use crate::selftest::{
        Outcome, check_device, check_pins, compare, engine_cases, hashes, image_cases, specialized_cases,
    };
}

pub mod support {
    pub use crate::support::{
        error, events, files, interrupt, machine, memory, name_of, note, numbers, paths, printable, progress,
        ranks, suggestion, text,
    };
}

pub mod tensor_files {
    pub use crate::tensor_files::{npy, npz};
}

pub mod train {
    pub use crate::train::inheritance::settings_for_branch;
    pub use crate::train::{cost, counts, engine, evaluate, foreign, on_threads, pins, sweep, vectors};
}
