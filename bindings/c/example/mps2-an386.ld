/* The regions of the Rust example. The stack is at the bottom of RAM, so that an overflow faults. */
MEMORY {
  FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 192K
  RAM (rw)   : ORIGIN = 0x20000000, LENGTH = 256K
}

_credential_start = 0x30000;
_samples_start = 0x31000;

ENTRY(reset)

SECTIONS {
  .text : { KEEP(*(.vectors)) *(.text .text.* .rodata .rodata.*) . = ALIGN(4); } > FLASH
  .stack (NOLOAD) : { _stack_end = .; . += 16K; _stack_start = .; } > RAM
  .data : { __sdata = .; *(.data .data.*) . = ALIGN(4); __edata = .; } > RAM AT > FLASH
  /* Without `AT`, a loader would put its zeros in flash after .data, where they can reach the credential. */
  .bss (NOLOAD) : { __sbss = .; *(.bss .bss.* COMMON) . = ALIGN(4); __sheap = .; } > RAM AT > RAM
  __sidata = LOADADDR(.data);
  /DISCARD/ : { *(.ARM.exidx .ARM.exidx.* .ARM.extab .ARM.extab.*) }
}
