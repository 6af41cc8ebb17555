# SPDX-License-Identifier: GPL-3.0-or-later
#
# Builds the virtual USRP in BUILD_FOLDER. If that fails, it warns and removes any older MODULE.

execute_process(COMMAND ${CMAKE_COMMAND} -E env --unset=MAKEFLAGS
                        ${CMAKE_COMMAND} --build ${BUILD_FOLDER} --config ${CONFIG} --parallel 2
                        --target arraycal_virtual_usrp
                RESULT_VARIABLE failed)
if(failed)
    file(REMOVE ${MODULE})
    message(WARNING "The virtual USRP does not build with this UHD. All else is installed, and "
                    "real radios do not need it.")
endif()
