# SPDX-License-Identifier: GPL-3.0-or-later
#
# Chooses the Python to install for. The first python3 on PATH often cannot import GNU Radio.
#   PYTHON_EXECUTABLE      the interpreter; may be given
#   GR_PYTHON_DIR          where packages go, under the prefix; may be given
#   ARRAYCAL_PACKAGES      the same folder as an absolute path
#   ARRAYCAL_HAS_GNURADIO  whether the interpreter imports GNU Radio

if(PYTHON_EXECUTABLE)
    set(candidates ${PYTHON_EXECUTABLE})
elseif(Python_EXECUTABLE)
    set(candidates ${Python_EXECUTABLE})
else()
    find_program(python_on_path python3)
    set(candidates ${python_on_path} /usr/bin/python3)
endif()

set(ARRAYCAL_HAS_GNURADIO OFF)
foreach(candidate ${candidates})
    # pip hides the system's packages from a build by means of PYTHONPATH, which -E ignores.
    foreach(flag -B -E)
        execute_process(COMMAND ${candidate} ${flag} -c "from gnuradio import gr"
                        RESULT_VARIABLE failed OUTPUT_QUIET ERROR_QUIET)
        if(failed EQUAL 0)
            set(working_flag ${flag})
            break()
        endif()
    endforeach()
    if(failed EQUAL 0)
        set(ARRAYCAL_HAS_GNURADIO ON)
        set(PYTHON_EXECUTABLE ${candidate} CACHE FILEPATH "The Python to install for" FORCE)
        break()
    endif()
endforeach()

if(NOT ARRAYCAL_HAS_GNURADIO AND NOT ARRAYCAL_BUNDLED)
    message(FATAL_ERROR "None of these interpreters imports GNU Radio: ${candidates}. "
            "Install GNU Radio 3.10, or name its Python with -DPYTHON_EXECUTABLE=...")
elseif(NOT ARRAYCAL_HAS_GNURADIO)
    message(WARNING "This Python cannot import GNU Radio: building the library without the blocks.")
endif()

if(ARRAYCAL_HAS_GNURADIO)
    execute_process(COMMAND ${PYTHON_EXECUTABLE} ${working_flag} ${CMAKE_CURRENT_LIST_DIR}/check_gnuradio.py
                    RESULT_VARIABLE failed ERROR_VARIABLE refusal)
    if(failed)
        message(FATAL_ERROR "${refusal}")
    endif()
endif()

if(ARRAYCAL_BUNDLED)
    set(GR_PYTHON_DIR .)
    return()
endif()

if(NOT GR_PYTHON_DIR)
    # Prefer a folder under the prefix that the interpreter already searches.
    execute_process(COMMAND ${PYTHON_EXECUTABLE} -c [[
import os, site, sys
prefix = sys.argv[1]
inside = [os.path.relpath(folder, prefix) for folder in site.getsitepackages()]
inside = [folder for folder in inside if folder.startswith("lib")]
print(inside[0] if inside else "lib/python%d.%d/site-packages" % sys.version_info[:2], end="")
]] ${CMAKE_INSTALL_PREFIX} OUTPUT_VARIABLE GR_PYTHON_DIR)
endif()
get_filename_component(ARRAYCAL_PACKAGES ${GR_PYTHON_DIR} ABSOLUTE BASE_DIR ${CMAKE_INSTALL_PREFIX})
message(STATUS "Python packages for ${PYTHON_EXECUTABLE} go to ${ARRAYCAL_PACKAGES}")
