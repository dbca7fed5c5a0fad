//! The library's errors as Python's exceptions.

use flextrain::Error;
use pyo3::exceptions::{PyArithmeticError, PyKeyboardInterrupt, PyOSError, PyRuntimeError, PyValueError};
use pyo3::{PyErr, create_exception};

create_exception!(flextrain, UsageError, PyValueError, "A setting or an argument is wrong.");
create_exception!(
    flextrain,
    DivergedError,
    PyArithmeticError,
    "A value stopped being finite, or the loss blew up."
);

pub fn exception(error: anyhow::Error) -> PyErr {
    let error = Error::of(error);
    let message = error.to_string();
    match error {
        Error::Usage(_) => UsageError::new_err(message),
        Error::Diverged(_) => DivergedError::new_err(message),
        Error::Interrupted(_) => PyKeyboardInterrupt::new_err(message),
        Error::Io(_) => PyOSError::new_err(message),
        _ => PyRuntimeError::new_err(message),
    }
}
