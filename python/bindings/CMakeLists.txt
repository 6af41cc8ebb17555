# SPDX-License-Identifier: GPL-3.0-or-later

# This must be the pybind11 that GNU Radio was built with, or its base classes are unknown to ours.
find_package(pybind11 REQUIRED)
pybind11_add_module(_native NO_EXTRAS native.cc)
target_link_libraries(_native PRIVATE gnuradio-arraycal)
target_include_directories(_native PRIVATE ${PROJECT_SOURCE_DIR}/lib)
if(NOT ARRAYCAL_BUNDLED)
    file(RELATIVE_PATH to_lib ${ARRAYCAL_PACKAGES}/gnuradio/arraycal ${CMAKE_INSTALL_PREFIX}/lib)
    set_target_properties(_native PROPERTIES INSTALL_RPATH "$ORIGIN/${to_lib}")
endif()
install(TARGETS _native DESTINATION ${GR_PYTHON_DIR}/gnuradio/arraycal COMPONENT native)
