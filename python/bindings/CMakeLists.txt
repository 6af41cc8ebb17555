# SPDX-License-Identifier: GPL-3.0-or-later

# This must be the pybind11 that GNU Radio was built with, or its base classes are unknown to ours.
find_package(pybind11 REQUIRED)
pybind11_add_module(_native NO_EXTRAS native.cc)
target_link_libraries(_native PRIVATE gnuradio-arraycal)
target_include_directories(_native PRIVATE ${PROJECT_SOURCE_DIR}/lib)

# pybind11 shares classes only between modules with the same compiler tags. conda's GNU Radio is
# built with some of these empty, and its macro for modules says which.
find_file(GR_PYBIND_MACROS GrPybind.cmake PATHS ${Gnuradio_DIR} NO_DEFAULT_PATH NO_CMAKE_FIND_ROOT_PATH)
if(GR_PYBIND_MACROS)
    file(READ ${GR_PYBIND_MACROS} macros)
    string(REGEX MATCHALL "PYBIND11_[A-Z_]+=\"\"" empty_tags "${macros}")
    target_compile_definitions(_native PRIVATE ${empty_tags})
endif()

if(NOT ARRAYCAL_BUNDLED)
    file(RELATIVE_PATH to_lib ${ARRAYCAL_PACKAGES}/gnuradio/arraycal ${CMAKE_INSTALL_PREFIX}/lib)
    set_target_properties(_native PROPERTIES INSTALL_RPATH "$ORIGIN/${to_lib}")
endif()
install(TARGETS _native DESTINATION ${GR_PYTHON_DIR}/gnuradio/arraycal COMPONENT native)
