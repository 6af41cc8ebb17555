# SPDX-License-Identifier: GPL-3.0-or-later

add_library(arraycal_virtual_usrp MODULE
            air.cc board.cc config.cc device.cc properties.cc receiver.cc transmitter.cc)
set_target_properties(arraycal_virtual_usrp PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 4
                      CXX_VISIBILITY_PRESET hidden)
target_compile_options(arraycal_virtual_usrp PRIVATE -O2 -Wno-psabi -fcx-limited-range)
target_include_directories(arraycal_virtual_usrp SYSTEM PRIVATE ${UHD_INCLUDE_DIR})
target_link_libraries(arraycal_virtual_usrp PRIVATE ${UHD_LIBRARY} Volk::volk Threads::Threads)
# A folder of its own, since UHD loads every file in a folder named in UHD_MODULE_PATH.
install(TARGETS arraycal_virtual_usrp DESTINATION ${GR_PYTHON_DIR}/gnuradio/arraycal/uhd_modules
        COMPONENT native)
