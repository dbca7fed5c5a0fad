//! Finding NVRTC, NVIDIA's compiler as a library, and calling it.
#![allow(unsafe_code)]

use std::ffi::{CString, c_char};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::{env, fmt, fs};

use anyhow::{Result, anyhow};
use cudarc::nvrtc::{result, sys};
use wildmatch::WildMatch;

use super::Target;
use crate::support::error::usage;

/// With these, no float operation is fused, flushed or approximated.
const EXACT: [&str; 4] = ["--fmad=false", "--ftz=false", "--prec-div=true", "--prec-sqrt=true"];
const LEAST_VERSION: Version = Version(12, 0);

/// A version of CUDA.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Version(pub u32, pub u32);

impl fmt::Display for Version {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}.{}", self.0, self.1)
    }
}

pub struct Image {
    /// Machine code, or PTX.
    pub code: Vec<u8>,
    /// Whether the machine code keeps some registers in memory.
    pub has_spills: bool,
}

pub struct Nvrtc {
    pub version: Version,
    /// The compute capabilities that it knows.
    capabilities: Vec<u32>,
}

/// The folders in which Python finds packages, and so NVIDIA's wheels.
fn python_folders() -> Vec<PathBuf> {
    // The first entry is the working folder, from which no library should be loaded.
    let output = Command::new("python3").args(["-c", "import sys; print(*sys.path[1:], sep='\\n')"]).output();
    let text = output.map(|output| String::from_utf8_lossy(&output.stdout).into_owned()).unwrap_or_default();
    text.lines().map(PathBuf::from).collect()
}

/// Where NVRTC may lie, if the system's loader does not know it. Python is asked only if no toolkit has it.
fn likely_folders() -> impl Iterator<Item = PathBuf> {
    let named =
        ["CUDA_HOME", "CUDA_PATH", "CONDA_PREFIX"].into_iter().filter_map(env::var_os).map(PathBuf::from);
    let toolkits = named.chain(["/usr/local/cuda", "/opt/cuda"].map(PathBuf::from));
    let packages = std::iter::once_with(python_folders).flatten();
    let of_toolkits = toolkits.flat_map(|toolkit| ["lib64", "lib"].map(|folder| toolkit.join(folder)));
    let of_wheels = packages
        .flat_map(|root| ["nvidia/cu13/lib", "nvidia/cuda_nvrtc/lib"].map(|folder| root.join(folder)));
    of_toolkits.chain(of_wheels).filter(|folder| folder.is_absolute())
}

/// Loads NVRTC from this folder for good, after which the loader finds it by its name.
fn load_from(folder: &Path, driver: Option<Version>) -> Option<()> {
    // A driver loads no code from a later major version.
    let major = (LEAST_VERSION.0..=driver.map_or(13, |driver| driver.0))
        .rfind(|major| folder.join(format!("libnvrtc.so.{major}")).is_file())?;
    // NVRTC looks for its built-in headers by name too.
    let builtins = WildMatch::new(&format!("libnvrtc-builtins.so.{major}.*"));
    let names = fs::read_dir(folder).ok()?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    for name in names.filter(|name| builtins.matches(name)).take(1).chain([format!("libnvrtc.so.{major}")]) {
        // SAFETY: loading runs NVIDIA's own initializers, from a folder that the user installed.
        std::mem::forget(unsafe { libloading::Library::new(folder.join(name)) }.ok()?);
    }
    Some(())
}

impl Nvrtc {
    /// The process's one NVRTC. The first call chooses it, to suit a driver for this version of CUDA.
    pub fn find(driver: Option<Version>) -> Result<&'static Self> {
        static FOUND: OnceLock<Option<Nvrtc>> = OnceLock::new();
        let found = FOUND.get_or_init(|| {
            // SAFETY: this only tries to open the library. Without it, any other call would panic.
            let is_present = || unsafe { sys::is_culib_present() };
            let is_loaded = is_present()
                || likely_folders().any(|folder| load_from(&folder, driver).is_some() && is_present());
            is_loaded.then(Self::ask_version).and_then(Result::ok)
        });
        let wheel = if driver.is_some_and(|driver| driver.0 == 12) {
            "nvidia-cuda-nvrtc-cu12"
        } else {
            "nvidia-cuda-nvrtc"
        };
        let advice = format!("run `pip install {wheel}`, or set CUDA_HOME to a CUDA toolkit's folder");
        match found {
            None => Err(usage(format!("NVRTC, which compiles the GPU's kernels, was not found; {advice}"))),
            Some(nvrtc) if nvrtc.version < LEAST_VERSION => Err(usage(format!(
                "NVRTC is version {}, and flextrain needs {LEAST_VERSION}; {advice}",
                nvrtc.version
            ))),
            Some(nvrtc) => Ok(nvrtc),
        }
    }

    fn ask_version() -> Result<Self, result::NvrtcError> {
        let [mut major, mut minor, mut count] = [0; 3];
        // SAFETY: the library is present, and the list has room for as many entries as it says that it has.
        unsafe {
            sys::nvrtcVersion(&mut major, &mut minor).result()?;
            let mut nvrtc = Self { version: Version(major as u32, minor as u32), capabilities: Vec::new() };
            if nvrtc.version >= LEAST_VERSION {
                sys::nvrtcGetNumSupportedArchs(&mut count).result()?;
                nvrtc.capabilities.resize(count as usize, 0);
                sys::nvrtcGetSupportedArchs(nvrtc.capabilities.as_mut_ptr().cast()).result()?;
            }
            Ok(nvrtc)
        }
    }

    /// Machine code for a chip that it knows. For any other, PTX of the latest earlier one, which the driver assembles.
    pub fn target_for(&self, capability: u32) -> Target {
        let known = self
            .capabilities
            .iter()
            .copied()
            .filter(|&known| known <= capability)
            .max()
            .unwrap_or(capability);
        Target { capability: known, is_assembled: known == capability }
    }

    pub fn compile(&self, source: &str, target: Target) -> Result<Image> {
        let kind = if target.is_assembled { "sm" } else { "compute" };
        let architecture = format!("--gpu-architecture={kind}_{}", target.capability);
        let options = [&EXACT[..], &[&architecture, "--ptxas-options=--verbose"]].concat();
        let source = CString::new(source)?;
        let program = result::create_program(&source, None)?;
        let text = |characters: Vec<c_char>| {
            Vec::from_iter(characters.into_iter().map(|c| c as u8).take_while(|&c| c != 0))
        };
        // SAFETY: the program lives until it is destroyed at the end, and the image has the size that NVRTC asks for.
        unsafe {
            let image = result::compile_program(program, &options).and_then(|()| {
                if !target.is_assembled {
                    return result::get_ptx(program).map(text);
                }
                let mut len = 0;
                sys::nvrtcGetCUBINSize(program, &mut len).result()?;
                let mut image = vec![0u8; len];
                sys::nvrtcGetCUBIN(program, image.as_mut_ptr().cast()).result().map(|()| image)
            });
            let log =
                String::from_utf8_lossy(&result::get_program_log(program).map(text).unwrap_or_default())
                    .into_owned();
            result::destroy_program(program)?;
            let code =
                image.map_err(|error| anyhow!("NVRTC {} says {:?}: {log:.2000}", self.version, error.0))?;
            Ok(Image {
                code,
                has_spills: log.contains("spill stores") && !log.contains(" 0 bytes spill stores"),
            })
        }
    }
}
