/* Ethernet's header, and the types that it may name. */
#pragma once
#include <stdbool.h>

enum {
    ETHERTYPE_BYTES = 2,
    ETHERNET_TYPE_AT = 12, /* behind the two addresses */
    ETHERNET_HEADER = ETHERNET_TYPE_AT + ETHERTYPE_BYTES,
};

enum {
    MAX_LENGTH_FIELD = 1500, /* an ethertype up to this is a length, and LLC follows */
    TYPE_IPV4 = 0x0800,
    TYPE_ARP = 0x0806,
    TYPE_TRILL = 0x22f3,
    TYPE_ETHERNET = 0x6558,
    TYPE_VLAN = 0x8100,
    TYPE_IPV6 = 0x86dd,
    TYPE_PPP = 0x880b,
    TYPE_MPLS = 0x8847,
    TYPE_MPLS_MULTICAST = 0x8848,
    TYPE_PPPOE_DISCOVERY = 0x8863,
    TYPE_PPPOE = 0x8864,
    TYPE_SERVICE_VLAN = 0x88a8,
    TYPE_MACSEC = 0x88e5,
    TYPE_BACKBONE = 0x88e7, /* 802.1ah */
    TYPE_FABRICPATH = 0x8903,
    TYPE_CISCO_METADATA = 0x8909,
    TYPE_VN_TAG = 0x8926,
    TYPE_HSR = 0x892f,
    TYPE_E_TAG = 0x893f, /* 802.1BR */
    TYPE_NSH = 0x894f,
    TYPE_OLD_SERVICE_VLAN = 0x9100,
    TYPE_ARISTA = 0xd28b,
};
enum {
    TYPE_IP = TYPE_IPV4, /* of either version: the header itself decides */
    TYPE_LLC = MAX_LENGTH_FIELD,
};

static inline bool is_vlan(unsigned type) {
    return type == TYPE_VLAN || type == TYPE_SERVICE_VLAN || type == TYPE_OLD_SERVICE_VLAN;
}
