// SPDX-License-Identifier: GPL-3.0-or-later
#ifndef INCLUDED_ARRAYCAL_VIRTUAL_PROPERTIES_H
#define INCLUDED_ARRAYCAL_VIRTUAL_PROPERTIES_H

#include "board.h"

#include <uhd/property_tree.hpp>

namespace arraycal::virtual_usrp {

//! Fills in the properties through which multi_usrp drives one motherboard.
void describe_board(uhd::property_tree::sptr tree, std::shared_ptr<board> radio);

} // namespace arraycal::virtual_usrp

#endif
