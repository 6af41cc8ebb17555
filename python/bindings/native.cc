// SPDX-License-Identifier: GPL-3.0-or-later
#include <gnuradio/arraycal/apply_calibration.h>

#include <pybind11/complex.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

namespace py = pybind11;
using gr::arraycal::apply_calibration;

PYBIND11_MODULE(_native, module)
{
    py::module::import("gnuradio.gr"); // registers the base classes

    py::class_<apply_calibration, gr::sync_block, gr::block, gr::basic_block,
               std::shared_ptr<apply_calibration>>(module, "apply_calibration")
        .def(py::init(&apply_calibration::make), py::arg("antennas"), py::arg("correction"),
             py::arg("taps"))
        .def("set_coefficients", &apply_calibration::set_coefficients, py::arg("pdu").none(false))
        .def("weights", &apply_calibration::weights)
        .def("updates", &apply_calibration::updates)
        .def("latency", &apply_calibration::latency);
}
